"""What a loss of a linear model provides. Everything acts row by row on predictions t and targets y."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Targets:
    """The weighted mean and the range of y. Two classes are −1 and +1."""

    mean: float
    low: float
    high: float


class Loss(ABC):
    """A loss is convex in t and never negative: the certificate relies on both."""

    classifies = False
    quadratic = False  # the curvature is a constant, so a local solve has a closed form

    @abstractmethod
    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and its derivative in t."""

    @abstractmethod
    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        """The second derivative in t, or a stand-in where that would mislead the metric."""

    def typical_curvature(self, targets: Targets) -> float:
        """The size of the second derivative at the best constant prediction."""
        return 1.0

    def best_constant(self, targets: Targets) -> float:
        """The prediction with the least loss among those that ignore the features."""
        return targets.mean

    def bracket(self, targets: Targets) -> tuple[float, float]:
        """Two constant predictions, well below and well above the best."""
        spread = targets.high - targets.low or 1.0 + abs(targets.mean)
        return targets.low - spread, targets.high + spread
