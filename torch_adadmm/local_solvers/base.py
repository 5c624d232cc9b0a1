from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from torch_adadmm.curvature.metrics import Metric
from torch_adadmm.linalg.factor import MAX_MATRIX
from torch_adadmm.objectives.base import Evidence, LocalObjective
from torch_adadmm.objectives.state import MultiplierState


@dataclass(frozen=True)
class LocalSolution:
    """What a solve did. It holds fᵢ and ∇fᵢ at its last point, so a warm start costs no pass over the data."""

    point: Tensor
    value: Tensor
    gradient: Tensor
    answer: Tensor  # the point, or one step beyond it where that step is sure enough to go unchecked
    steps: int = 0
    first_step_residual: float = 1.0  # the share of the error that the first step left. The true Hessian leaves 0.

    def answer_value(self) -> float:
        """fᵢ at the answer, to first order."""
        beyond = self.answer is not self.point
        return float(self.value + self.gradient @ (self.answer - self.point) if beyond else self.value)


class LocalSolver(ABC):
    needs_quadratic = False

    def __init__(self, objective: LocalObjective, tol: float = 0.0, max_steps: int = 1) -> None:
        self.objective, self.tol, self.max_steps = objective, tol, max_steps

    def start(self, point: Tensor) -> LocalSolution:
        """What the first solve of a stage goes on from."""
        return LocalSolution(point, *self.objective.evaluate(point), point)

    def advance(self, point: Tensor) -> bool:
        """Called after each round. True if it solves with a smoothed fᵢ, which has just moved."""
        return self.objective.advance(point)

    def evidence(self, point: Tensor) -> Evidence:
        """For the certificate."""
        return self.objective.evidence(point)

    def multipliers(self) -> MultiplierState | None:
        """Those of the rows of a loss with a kink, for a checkpoint."""
        return self.objective.multipliers()

    def wants_matrix(self, kind: type[Metric]) -> bool:
        """Whether `prepare` should get the whole Hessian, even if this kind of metric needs less."""
        return self.objective.size <= min(MAX_MATRIX, self.objective.rank)

    def solve_briefly(self, start: LocalSolution, dual: Tensor, anchor: Tensor, effort: float) -> LocalSolution:
        """For an accelerated round. The work is in proportion to the effort, of which 1 is the least."""
        return self.solve(start, dual, anchor)

    @abstractmethod
    def prepare(self, curvature: Metric, metric: Metric) -> bool:
        """Called before the first solve, and whenever either has changed. True if a guess is sure to be taken."""

    @abstractmethod
    def solve(self, start: LocalSolution, dual: Tensor, anchor: Tensor, guess: Tensor | None = None) -> LocalSolution:
        """argmin fᵢ(x) + dual·x + ½‖x − anchor‖²_P. A guess is a point worth trying first."""
