from abc import ABC, abstractmethod

from torch import Tensor

from torch_adadmm.linalg.factor import MAX_MATRIX
from torch_adadmm.objectives.base import LocalObjective


class LocalSolver(ABC):
    """Holds a point x with fᵢ and ∇fᵢ there, so a warm start costs no pass over the data.

    Its answer is x, or one step beyond x where that step is sure enough to go unchecked.
    """

    value: Tensor
    gradient: Tensor
    first_step_residual = 1.0  # the share of the error that the latest first step left. With the true Hessian it is 0.

    def __init__(self, objective: LocalObjective, start: Tensor) -> None:
        self.objective = objective
        self.x = self.answer = start
        self.reevaluate()

    def reevaluate(self) -> None:
        self.value, self.gradient = self.objective.evaluate(self.x)

    def answer_value(self) -> float:
        """fᵢ at the answer, to first order."""
        return float(self.value if self.answer is self.x else self.value + self.gradient @ (self.answer - self.x))

    def wants_matrix(self) -> bool:
        """Whether `prepare` should get the whole Hessian, even if the metric needs less."""
        return self.objective.size <= min(MAX_MATRIX, self.objective.rank)

    @abstractmethod
    def prepare(self, curvature: Tensor, metric: Tensor) -> None:
        """Called before the first solve, and whenever the curvature or the metric P has changed."""

    @abstractmethod
    def solve(self, dual: Tensor, anchor: Tensor, guess: Tensor | None = None) -> int:
        """Moves the answer to argmin fᵢ(x) + dual·x + ½‖x − anchor‖²_P, and returns the number of steps.

        A guess is a point worth trying first.
        """
