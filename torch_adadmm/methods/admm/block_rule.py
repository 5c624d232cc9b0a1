"""A worker's metric where a matrix is too large or too dear: the block-diagonal Hessian that Newton's method has."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

from torch import Tensor

from torch_adadmm.curvature.block_metric import BlockMetric
from torch_adadmm.curvature.metrics import Metric
from torch_adadmm.curvature.metrics.diagonal import Diagonal
from torch_adadmm.linalg.factor import MAX_MATRIX
from torch_adadmm.local_solvers.base import LocalSolution, LocalSolver
from torch_adadmm.local_solvers.lbfgs import Lbfgs
from torch_adadmm.methods.admm.metric_rule import LocalMetric, MetricRule
from torch_adadmm.objectives.base import LocalObjective
from torch_adadmm.objectives.rows import RowObjective

# ADMM is quickest with a metric between the least curvature, which is the ridge, and the greatest.
OF_HESSIAN, OF_RIDGE = 0.4, 3.0
FLOOR = 0.1  # of the curvature that a worker has along a typical column. On one that it lacks, its dual would crawl.
LEAST_FLOOR = 1e-6  # of the typical curvature, for a worker without rows
RENEWAL = 2.5  # the ratio of each refresh's round to the last one's. Each costs the acceleration its memory.
LATE_RENEWAL = 5  # the round of the first, for a working set or for a worker that has taken over


@dataclass(frozen=True, kw_only=True)
class BlockRule(MetricRule):
    columns: Tensor | None  # of the dense block, if there is one
    coupling: Tensor | None  # of the classes

    def solver(self, objective: LocalObjective, chosen: Callable[[LocalObjective], LocalSolver]) -> LocalSolver:
        """A closed form serves only where the rows are few: otherwise it needs the matrix that this rule avoids."""
        solver = chosen(objective)
        by_rows = self.columns is None and objective.rank <= min(objective.size, MAX_MATRIX)
        return solver if by_rows or not solver.needs_quadratic else Lbfgs(objective, solver.tol, solver.max_steps)

    def local(self, solver: LocalSolver, start: Tensor, brief: bool, given: Metric | None) -> LocalMetric:
        return LocalBlocks(self, solver, start, brief, given)


class LocalBlocks(LocalMetric):
    """It is refreshed ever more rarely, in the same rounds as those of the other workers."""

    def __init__(self, rule: BlockRule, solver: LocalSolver, start: Tensor, brief: bool, given: Metric | None) -> None:
        self._rule, self._solver, self._objective = rule, solver, cast(RowObjective, solver.objective)
        self._columns = None if rule.columns is None else rule.columns.to(start.device)
        self._coupling = None if rule.coupling is None else rule.coupling.to(start.device)
        self._rounds, self._due = 0, LATE_RENEWAL if brief or given else 1
        self._refresh(start, given)

    def revise(self, solution: LocalSolution, moved: bool) -> Metric | None:
        self._rounds += 1
        if self._objective.quadratic or self._rounds < self._due:
            return None
        before, self._due = self.current, int(RENEWAL * self._rounds)
        self._refresh(solution.point)
        return self.current.revision(before)

    def _refresh(self, point: Tensor, given: Metric | None = None) -> None:
        rule, found = self._rule, self._objective.block_diagonal(point, 1.0, self._columns)
        curvature = BlockMetric.of(found, self._coupling) if found.has_block else Diagonal(found.squares)
        typical = self._objective.typical_curvature()
        floor = (FLOOR * (found.squares / typical).mean() + LEAST_FLOOR) * typical + OF_RIDGE * rule.ridge
        self.current = given or curvature.adjusted(rule.rho * OF_HESSIAN, floor / OF_HESSIAN)
        self._solver.prepare(curvature, self.current)
