"""The worker of Algorithm 2, and of Algorithm 4."""

from collections.abc import Callable

from torch import Tensor

from torch_adadmm.admm.messages import Begin, Consensus, Update
from torch_adadmm.admm.metric import next_refresh
from torch_adadmm.objectives.base import Evidence, LocalObjective
from torch_adadmm.solvers.base import LocalSolver
from torch_adadmm.solvers.factor import apply

SolverFactory = Callable[[LocalObjective, Tensor], LocalSolver]


class Worker:
    _dual: Tensor  # λᵢ. The solver holds xᵢ.

    def __init__(self, objective: LocalObjective, make_solver: SolverFactory) -> None:
        self._objective = objective
        self._make_solver = make_solver

    def step(self, message: Consensus) -> Update:
        """xᵢ = argmin fᵢ(x) + λᵢ·x + ½‖x − x₀‖²_P, then λᵢ = λᵢ + P(xᵢ − x₀). The paper has P = ρI."""
        device = self._objective.device
        anchor = message.point.to(device)
        if self._stage.relaxation != 1:
            anchor = self._solver.x.lerp(anchor, self._stage.relaxation)
        if message.dual is None:
            steps = self._solver.solve(self._dual, anchor)
            dual = self._dual = self._dual + apply(self._metric, self._solver.x - anchor)
        else:  # Algorithm 4
            steps, dual = self._solver.solve(message.dual.to(device), anchor), None

        self._rounds += 1
        evidence = None if message.check is None else self._objective.evidence(message.check.to(device))
        moved = self._objective.advance(self._solver.x)
        if moved:
            self._solver.reevaluate()
        return self._update(dual, self._refresh_if_due(moved), evidence, steps)

    def begin(self, message: Begin) -> Update:
        device = self._objective.device
        self._stage, self._rounds = message.stage, 0
        coordinates = message.stage.coordinates
        self._objective.restrict(None if coordinates is None else coordinates.to(device))
        self._solver = self._make_solver(self._objective, message.local.to(device))
        self._dual = -self._solver.gradient if message.dual is None else message.dual.to(device)
        self._refresh()
        return self._update(self._dual, self._metric)

    def _refresh_if_due(self, moved: bool) -> Tensor | None:
        """Returns the change in the metric, if any."""
        if self._objective.quadratic or (self._rounds < self._refresh_at and not moved):
            return None
        before = self._metric
        self._refresh()
        return None if self._stage.metric.kind == "identity" else self._metric - before

    def _refresh(self) -> None:
        objective, rule = self._objective, self._stage.metric
        full = rule.kind == "curvature" or self._solver.wants_matrix()
        curvature = objective.curvature(self._solver.x, full, rule.memory)
        self._metric = rule.build(curvature, objective.typical_curvature(), objective.quadratic)
        self._solver.prepare(curvature, self._metric)
        self._refresh_at = next_refresh(self._rounds)

    def _update(
        self, dual: Tensor | None, metric_change: Tensor | None, evidence: Evidence | None = None, steps: int = 0
    ) -> Update:
        local, value = self._solver.x, float(self._solver.value)
        weighted = apply(self._metric, local)
        return Update(self._stage.version, local, dual, weighted, value, metric_change, evidence, steps)
