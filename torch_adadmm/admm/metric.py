"""The positive definite Pᵢ that takes the place of the paper's ρI."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_adadmm.linalg.factor import MAX_MATRIX, add, diagonal_of
from torch_adadmm.objectives.base import LocalObjective
from torch_adadmm.solvers.base import LocalSolver

EAGER_REFRESHES = 14  # after each this many, the next ones are a round further apart
FLOOR = 1e-6  # of a coordinate's typical curvature: an empty or repeated column would leave Pᵢ singular
EXACT_FLOOR = 1e-10  # a quadratic's Hessian does not change, so it needs a floor against rounding only
FRESH = 0.03  # the solver's surprise below which a new Hessian would gain nothing
HARD, VERY_HARD = 4, 6  # steps of a local solve that show a Hessian to be too small where the worker went


@dataclass(frozen=True)
class MetricRule:
    kind: str  # identity, diagonal or curvature
    rho: float
    memory: float = 0.05  # the share of a row's last curvature that it keeps
    max_matrix: int = MAX_MATRIX
    ridge: float = 0.0  # a worker's share of the penalty's curvature

    @property
    def ndim(self) -> int:
        return ("identity", "diagonal", "curvature").index(self.kind)

    def for_size(self, size: int) -> "MetricRule":
        """A working set may outgrow a matrix."""
        return replace(self, kind="diagonal") if self.kind == "curvature" and size > self.max_matrix else self


class LocalMetric:
    """One worker's Pᵢ, and its solver's preconditioner. Between refreshes the method is the paper's, in this norm."""

    operator: Tensor  # Pᵢ

    def __init__(self, rule: MetricRule, objective: LocalObjective, solver: LocalSolver, brief: bool) -> None:
        """A `brief` stage often ends after one round, which would waste a refresh."""
        self._rule, self._objective, self._solver = rule, objective, solver
        self._rounds, self._refreshes, self._damping = 0, 0, 0.0
        self._refresh(rule.memory)
        self._refresh_at: int = 1 + brief

    def after_solve(self, steps: int, moved: bool) -> Tensor | None:
        """Returns the change in Pᵢ, if any. `moved` says that fᵢ itself has changed."""
        self._rounds += 1
        stale = self._rounds >= self._refresh_at and (self._solver.first_step_residual > FRESH or self._damping > FLOOR)
        if self._objective.quadratic or not (stale or moved):
            return None
        before, memory = self.operator, self._rule.memory
        if self._rule.kind == "curvature" and not moved:
            self._damping = min(1.0, max(0.01, 4 * self._damping)) if steps >= VERY_HARD else self._damping / 4
            memory = 0.5 if steps >= HARD else memory
        self._refresh(memory)
        return None if self._rule.kind == "identity" else torch.sub(self.operator, before, out=before)

    def _refresh(self, memory: float) -> None:
        full = self._rule.kind == "curvature" or self._solver.wants_matrix()
        curvature = self._objective.curvature(self._solver.x, full, memory)
        self.operator = self._build(curvature, self._objective.typical_curvature())
        self._solver.prepare(curvature, self.operator)
        self._refreshes += 1
        self._refresh_at = self._rounds + 1 + self._refreshes // EAGER_REFRESHES

    def _build(self, curvature: Tensor, typical: Tensor) -> Tensor:
        rule = self._rule
        if rule.kind == "identity":
            return typical.new_full((), rule.rho)
        base = curvature if rule.kind == "curvature" else diagonal_of(curvature)
        floor = (EXACT_FLOOR if self._objective.quadratic and base.ndim == 2 else FLOOR) * typical
        if base.ndim == 1:  # far below the ridge, a diagonal leaves local problems harder than the whole one
            base = base + rule.ridge
        if self._damping:
            floor += self._damping * (diagonal_of(base) / typical).mean() * typical
        return add(base, floor) if rule.rho == 1 else add(base, floor).mul_(rule.rho)
