"""The worker of Algorithm 2, and of Algorithm 4."""

from collections.abc import Callable

from torch import Tensor

from torch_adadmm.admm.messages import Begin, Consensus, Update
from torch_adadmm.admm.metric import LocalMetric
from torch_adadmm.objectives.base import Evidence, LocalObjective
from torch_adadmm.solvers.base import LocalSolver
from torch_adadmm.solvers.factor import apply

SolverFactory = Callable[[LocalObjective, Tensor], LocalSolver]


BOLD = 1.8  # the relaxation once the Hessian predicts well. At 2 the iteration would be Newton's method.
PREDICTABLE = 0.25  # the solver's surprise


class Worker:
    _dual: Tensor  # λᵢ. The solver holds xᵢ.

    def __init__(self, objective: LocalObjective, make_solver: SolverFactory) -> None:
        self._objective = objective
        self._make_solver = make_solver

    def step(self, message: Consensus) -> Update:
        """xᵢ = argmin fᵢ(x) + λᵢ·x + ½‖x − x₀‖²_P, then λᵢ = λᵢ + P(xᵢ − x₀). The paper has P = ρI."""
        device = self._objective.device
        anchor = self._relaxed(message.point.to(device))
        if message.dual is None:
            steps = self._solver.solve(self._dual, anchor)
            dual = self._dual = self._dual + apply(self._metric.operator, self._solver.x - anchor)
        else:  # Algorithm 4
            steps, dual = self._solver.solve(message.dual.to(device), anchor), None

        evidence = None if message.check is None else self._objective.evidence(message.check.to(device))
        moved = self._objective.advance(self._solver.x)
        if moved:
            self._solver.reevaluate()
        return self._update(dual, self._metric.after_solve(steps, moved), evidence, steps)

    def begin(self, message: Begin) -> Update:
        device, self._stage = self._objective.device, message.stage
        coordinates = message.stage.coordinates
        self._objective.restrict(None if coordinates is None else coordinates.to(device))
        self._solver = self._make_solver(self._objective, message.local.to(device))
        self._dual = -self._solver.gradient if message.dual is None else message.dual.to(device)
        self._metric = LocalMetric(message.stage.metric, self._objective, self._solver)
        return self._update(self._dual, self._metric.operator)

    def _relaxed(self, consensus: Tensor) -> Tensor:
        stage = self._stage
        if stage.relaxation == 1:
            return consensus
        bold = stage.metric.kind == "curvature" and self._solver.surprise < PREDICTABLE
        return self._solver.x.lerp(consensus, BOLD if bold else stage.relaxation)

    def _update(
        self, dual: Tensor | None, metric_change: Tensor | None, evidence: Evidence | None = None, steps: int = 0
    ) -> Update:
        local, value = self._solver.x, float(self._solver.value)
        weighted = apply(self._metric.operator, local)
        return Update(self._stage.version, local, dual, weighted, value, metric_change, evidence, steps)
