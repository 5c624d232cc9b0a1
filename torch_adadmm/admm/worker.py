"""The worker of Algorithm 2, and of Algorithm 4."""

from collections.abc import Callable

from torch import Tensor

from torch_adadmm.admm.laggard import anticipated
from torch_adadmm.admm.messages import Begin, Check, Consensus, Update
from torch_adadmm.admm.metric import LocalMetric
from torch_adadmm.linalg.factor import apply
from torch_adadmm.objectives.base import Evidence, LocalObjective
from torch_adadmm.solvers.base import LocalSolver

SolverFactory = Callable[[LocalObjective, Tensor], LocalSolver]


PREDICTABLE = 0.25  # the solver's surprise below which the Hessian is trusted


class Worker:
    _dual: Tensor  # λᵢ. The solver holds xᵢ.
    _moving = False  # fᵢ is a smoothed function that changes after each solve, and Newton's method would chase it

    def __init__(self, objective: LocalObjective, make_solver: SolverFactory) -> None:
        self._objective = objective
        self._make_solver = make_solver

    def step(self, message: Consensus) -> Update:
        """xᵢ = argmin fᵢ(x) + λᵢ·x + ½‖x − x₀‖²_P, then λᵢ = λᵢ + P(xᵢ − x₀). The paper has P = ρI."""
        device = self._objective.device
        evidence = None if message.check is None else self._objective.evidence(message.check.to(device))
        consensus = message.point.to(device)
        if message.stiffness is not None and self._leap(consensus, message.stiffness.to(device)):
            return self._update(self._dual, self._metric.after_solve(1, moved=True), evidence, 1)
        anchor, guess = self._relaxed(consensus)
        if message.dual is None:
            steps = self._solver.solve(self._dual, anchor, guess)
            dual = self._dual = self._dual + apply(self._metric.operator, self._solver.answer - anchor)
        else:  # Algorithm 4
            steps, dual = self._solver.solve(message.dual.to(device), anchor), None

        self._moving = self._objective.advance(self._solver.x)
        if self._moving:
            self._solver.reevaluate()
        return self._update(dual, self._metric.after_solve(steps, self._moving), evidence, steps)

    def check(self, message: Check) -> Update:
        return self._update(None, None, self._objective.evidence(message.point.to(self._objective.device)))

    def begin(self, message: Begin) -> Update:
        device, self._stage = self._objective.device, message.stage
        coordinates = message.stage.coordinates
        self._objective.restrict(None if coordinates is None else coordinates.to(device))
        self._solver = self._make_solver(self._objective, message.local.to(device))
        self._dual = -self._solver.gradient if message.dual is None else message.dual.to(device)
        self._metric = LocalMetric(message.stage.metric, self._objective, self._solver, coordinates is not None)
        return self._update(self._dual, self._metric.operator)

    def _leap(self, consensus: Tensor, stiffness: Tensor) -> bool:
        """A laggard starts afresh where it expects the next consensus, with λᵢ = −∇fᵢ, if it trusts its guess."""
        if self._moving or self._objective.quadratic:
            return False
        away = consensus - self._solver.answer
        news = self._objective.evaluate(consensus)[1] + self._dual - apply(self._metric.operator, away)
        point = anticipated(consensus, stiffness, news, away)
        if point is None:
            return False
        self._solver.x = self._solver.answer = point
        self._solver.reevaluate()
        self._dual = -self._solver.gradient
        return True

    def _relaxed(self, consensus: Tensor) -> tuple[Tensor, Tensor | None]:
        """The anchor, and a guess at the answer.

        Where Pᵢ is the true Hessian, a relaxation of 2 puts xᵢ at the consensus, which makes the iteration Newton's
        method. The certificate has often just paid for the gradient there.
        """
        stage = self._stage
        if stage.relaxation == 1:
            return consensus, None
        if stage.metric.kind == "curvature" and not self._moving and self._solver.first_step_residual < PREDICTABLE:
            self._dual = -self._solver.gradient
            return self._solver.x.lerp(consensus, 2.0), consensus
        return self._solver.answer.lerp(consensus, stage.relaxation), None

    def _update(
        self, dual: Tensor | None, metric_change: Tensor | None, evidence: Evidence | None = None, steps: int = 0
    ) -> Update:
        local, value = self._solver.answer, self._solver.answer_value()
        weighted = apply(self._metric.operator, local)
        return Update(self._stage.version, local, dual, weighted, value, metric_change, evidence, steps)
