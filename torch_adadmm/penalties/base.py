"""What the master needs of h. Vectors are float64, on the CPU."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

QuadraticSolver = Callable[[Tensor, Tensor], Tensor]  # (c, start) → argmin h(z) + ½zᵀQz − c·z


class Penalty(ABC):
    has_dual = False  # `lower_bound` is implemented, and can reach the optimum

    @abstractmethod
    def value(self, z: Tensor) -> float: ...

    @abstractmethod
    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """argmin h(z) + Σ (zⱼ − vⱼ)² / (2·stepⱼ), for one step or one per coordinate."""

    @abstractmethod
    def quadratic_solver(self, matrix: Tensor) -> QuadraticSolver:
        """The prox in the norm of a positive definite matrix Q."""

    def lower_bound(self, offset: float, slope: Tensor) -> float:
        """A lower bound on min f + h, given that f(z) ≥ max(0, offset + slope·z) for all z."""
        raise NotImplementedError
