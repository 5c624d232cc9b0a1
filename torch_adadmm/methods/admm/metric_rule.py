"""When a worker's metric Pᵢ follows its Hessian, and how closely."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

from torch import Tensor

from torch_adadmm.curvature.metrics import METRICS, Metric
from torch_adadmm.curvature.metrics.curvature import Dense
from torch_adadmm.curvature.metrics.diagonal import Diagonal
from torch_adadmm.linalg.factor import MAX_MATRIX
from torch_adadmm.local_solvers.base import LocalSolution, LocalSolver
from torch_adadmm.local_solvers.dual_ascent.solver import DualAscent
from torch_adadmm.objectives.base import LocalObjective
from torch_adadmm.objectives.linear import LinearObjective

LEAST_SHARE = 1e-6  # of a column, for a worker that has none of it
EAGER_REFRESHES = 14  # after each this many, the next ones are a round further apart
FLOOR = 1e-6  # of a coordinate's typical curvature: an empty or repeated column would leave Pᵢ singular
EXACT_FLOOR = 1e-10  # a quadratic's Hessian does not change, so it needs a floor against rounding only
FRESH = 0.03  # the first-step residual below which a new Hessian would gain nothing
PREDICTABLE = 0.25  # the first-step residual below which the Hessian is trusted
HARD, VERY_HARD = 4, 6  # steps of a local solve that show a Hessian to be too small where the worker went


@dataclass(frozen=True)
class MetricRule:
    name: str  # a key of METRICS
    rho: float
    memory: float = 0.05  # the share of a row's last curvature that it keeps
    max_matrix: int = MAX_MATRIX
    ridge: float = 0.0  # a worker's share of the penalty's curvature

    @property
    def kind(self) -> type[Metric]:
        return METRICS[self.name]

    def for_size(self, size: int) -> "MetricRule":
        """A working set may outgrow a matrix."""
        return replace(self, name="diagonal") if self.kind.whole and size > self.max_matrix else self

    def is_outdated_by(self, other: "MetricRule") -> bool:
        """Along a path the ridge shrinks, and a metric that holds it has to follow."""
        return self.kind.adapts and not self.kind.whole and self.ridge > 2 * other.ridge

    def solver(self, objective: LocalObjective, chosen: Callable[[LocalObjective], LocalSolver]) -> LocalSolver:
        """The one that suits this metric, which as a rule is the user's."""
        return chosen(objective)

    def local(self, solver: LocalSolver, start: Tensor, brief: bool, given: Metric | None) -> "LocalMetric":
        """A `brief` stage often ends after one round, which would waste a refresh. The master holds a `given` Pᵢ."""
        return FittedMetric(self, solver, start, brief, given)

    def safer(self, relaxed: bool) -> "MetricRule":
        """After trouble. Giving up relaxation is enough of a change at first."""
        return replace(self, rho=self.rho if relaxed else 2 * self.rho, memory=min(0.5, 4 * self.memory))


@dataclass(frozen=True, kw_only=True)
class RidgeShares(MetricRule):
    """For dual ascent. Pᵢ is the worker's share of each column's ridge, and of its coupling if others hold some too."""

    squares: Tensor  # Σ weight·a² over all workers
    ridges: Tensor
    coupling: Tensor

    def solver(self, objective: LocalObjective, chosen: Callable[[LocalObjective], LocalSolver]) -> LocalSolver:
        return DualAscent(objective)

    def local(self, solver: LocalSolver, start: Tensor, brief: bool, given: Metric | None) -> "LocalMetric":
        if given is None:
            squares, ridges, coupling = (v.to(start.device) for v in (self.squares, self.ridges, self.coupling))
            share = (cast(LinearObjective, solver.objective).squares() / squares).clamp_(LEAST_SHARE, 1)
            others = (1 - share).mul_(2).clamp_(max=1).sqrt_()
            given = Diagonal(share.mul_(ridges.addcmul(coupling, others)))
        solver.prepare(given, given)
        return LocalMetric(given)


class LocalMetric:
    """One worker's Pᵢ, which stays as it is."""

    trusted = False  # the solver is sure to take a guess

    def __init__(self, metric: Metric) -> None:
        self.current = metric

    def revise(self, solution: LocalSolution, moved: bool) -> Metric | None:
        """Returns the revision of Pᵢ, if there is one. `moved`: fᵢ or the point has changed since the solve."""
        return None


class FittedMetric(LocalMetric):
    """It follows the Hessian, as the solver's preconditioner does. Between refreshes the method is the paper's."""

    def __init__(self, rule: MetricRule, solver: LocalSolver, start: Tensor, brief: bool, given: Metric | None) -> None:
        self._rule, self._objective, self._solver = rule, solver.objective, solver
        self._rounds, self._refreshes, self._damping = 0, 0, 0.0
        self.trusted = self._refresh(start, rule.memory, given)
        self._refresh_at: int = 1 + brief

    def revise(self, solution: LocalSolution, moved: bool) -> Metric | None:
        self._rounds += 1
        stale = self._rounds >= self._refresh_at and (solution.first_step_residual > FRESH or self._damping > FLOOR)
        if self._objective.quadratic or not (stale or moved):
            return None
        before, memory, steps = self.current, self._rule.memory, solution.steps
        if before.whole and not moved:
            self._damping = min(1.0, max(0.01, 4 * self._damping)) if steps >= VERY_HARD else self._damping / 4
            memory = 0.5 if steps >= HARD else memory
        is_near = before.whole and not moved and solution.first_step_residual < PREDICTABLE
        self._refresh(solution.point, memory, exact=is_near)
        return self.current.revision(before) if before.adapts else None

    def _refresh(self, point: Tensor, memory: float, given: Metric | None = None, exact: bool = False) -> bool:
        kind, objective = self._rule.kind, self._objective
        hessian = objective.true_curvature(point, memory) if exact else objective.curvature(point, memory)
        held = Dense if self._solver.wants_matrix(kind) else kind if kind.adapts else Diagonal
        curvature = held.fit(hessian)
        self.current = given or self._floored(curvature if held is kind else kind.fit(curvature))
        self._refreshes += 1
        self._refresh_at = self._rounds + 1 + self._refreshes // EAGER_REFRESHES
        return self._solver.prepare(curvature, self.current)

    def _floored(self, fitted: Metric) -> Metric:
        rule, typical = self._rule, self._objective.typical_curvature()
        if not fitted.adapts:
            return fitted.adjusted(rule.rho)
        floor = (EXACT_FLOOR if self._objective.quadratic and fitted.whole else FLOOR) * typical
        if not fitted.whole:  # far below the ridge, it would leave local problems harder than the whole one
            floor += rule.ridge
        if self._damping:
            floor += self._damping * (fitted.diagonal() / typical).mean() * typical
        return fitted.adjusted(rule.rho, floor)
