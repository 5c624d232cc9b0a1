"""What a loss of a linear model provides. Everything acts row by row on predictions t and targets y."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

FAR = 1e100  # beyond any prediction
BISECTIONS = 64


@dataclass(frozen=True)
class Targets:
    """The weighted mean, range and standard deviation of y. Two classes are −1 and +1."""

    mean: float
    low: float
    high: float
    deviation: float = 0.0


class Loss(ABC):
    """A supervised loss is never negative, which the certificate relies on. Only a convex one has a duality gap."""

    curvature_range: tuple[float, float]  # bounds on the second derivative
    link: Literal["identity", "log", "logit"] = "identity"  # t = link(the mean, or the probability, that it predicts)
    classifies = False
    softmax = False  # for more than two classes. If not, each class is trained against the rest.
    supervised = True
    smooth = True  # if not, it has a kink, and `smoothed` rounds that off
    least_slope: float | None = None  # with a kink: the size of its slope around its least value
    of_residual = False  # it depends on t − y alone, so an offset may be taken off the target
    kernel: int | None = None  # its number in kernels/losses.h, if it has a compiled twin
    dual_curvature: float | None = None  # q, if `offset` is −slope·y − q·slope²/2, which allows dual coordinate ascent
    settings: tuple[str, ...] = ()  # the problem's keys that `build` takes

    @classmethod
    def build(cls, *settings: Any) -> "Loss":
        """Raises InputError for settings out of range."""
        return cls(*settings)

    @property
    def convex(self) -> bool:
        return self.curvature_range[0] >= 0

    @property
    def lipschitz(self) -> bool:
        """Whether its derivative is Lipschitz, as the paper's theorems ask."""
        return self.curvature_range[1] < math.inf

    @property
    def quadratic(self) -> bool:
        return self.curvature_range[0] == self.curvature_range[1]

    @abstractmethod
    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and its derivative in t."""

    @abstractmethod
    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        """The safe curvature: the second derivative in t, or more where that would mislead a model."""

    def second_derivative(self, t: Tensor, y: Tensor) -> Tensor:
        """The true one, but 0 where a supervised loss is concave."""
        return self.curvature(t, y)

    def smoothed(self, smoothing: float) -> "Loss":
        """Where the loss or its slope has a kink: a smooth one, whose tangents lie at most this far beneath it."""
        return self

    def majorant(self, t: Tensor) -> "Loss":
        """A convex loss that touches this one at each row's t, and lies above it. A convex loss is its own."""
        return self

    def tangent(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The loss, and the slope and the offset of a line beneath it."""
        values, slopes = self.evaluate(t, y)
        return values, slopes, values.addcmul(slopes, t, value=-1)

    def slope_range(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest slope of a line beneath the loss."""
        low, high = (self.tangent(torch.full_like(y, far), y)[1] for far in (-FAR, FAR))
        return low, high

    def offset(self, slopes: Tensor, y: Tensor) -> Tensor:
        """Of the highest line of each slope beneath the loss: min over t of loss(t) − slope·t, or −conjugate.

        Without a formula it bisects for that t, on a scale that is logarithmic far from 0.
        """
        middle, reach = torch.zeros_like(slopes), math.asinh(FAR)
        for _ in range(BISECTIONS):
            reach /= 2
            middle += reach * (slopes - self.evaluate(middle.sinh(), y)[1]).sign()
        return self.evaluate(middle.sinh(), y)[0] - slopes * middle.sinh()

    def of_rows(self, rows: slice | Tensor) -> "Loss":
        """The loss for a block of the rows. It differs only if the loss holds state about each row."""
        return self

    def calibrate(self, curvature: float) -> None:  # noqa: B027
        """Tells a loss with a kink its typical curvature, which sets the units of its smoothing."""

    def advance(self, t: Tensor, y: Tensor) -> bool:
        """Called after each local solve. A loss with a kink moves its smoothing here, and returns True."""
        return False

    def multipliers(self) -> tuple[Tensor, float] | None:
        """What `advance` has moved, if anything: each row's multiplier from 0 to 1, and the smoothing's sharpness."""
        return None

    def set_multipliers(self, moved: tuple[Tensor, float] | None) -> None:  # noqa: B027
        """None starts afresh."""

    def multipliers_of(self, slopes: Tensor) -> Tensor:
        """For dual ascent, which keeps the slopes."""
        return slopes.abs()

    def slopes_of(self, multipliers: Tensor, y: Tensor) -> Tensor:
        return -multipliers * y

    def check(self, targets: Targets) -> None:  # noqa: B027
        """Raises InputError for targets that this loss cannot take."""

    def typical_curvature(self, targets: Targets) -> float:
        """The size of the second derivative at the best constant prediction."""
        return abs(self.curvature_range[1])

    def best_constant(self, targets: Targets) -> float | None:
        """The prediction with the least loss among those that ignore the features, or None if it needs a search."""
        return targets.mean

    def bracket(self, targets: Targets) -> tuple[float, float]:
        """Two constant predictions, well below and well above the best."""
        spread = targets.high - targets.low or 1.0 + abs(targets.mean)
        return targets.low - spread, targets.high + spread


class Barrier(Loss):
    """A loss with a barrier of weight μ on the range of its slope. With μ → 0 this is an interior-point method."""

    curvature_range = (0.0, math.inf)

    def __init__(self, loss: Loss, smoothing: float) -> None:
        self._loss, self._smoothing = loss, smoothing  # μ

    def tangent(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        slopes = self.evaluate(t, y)[1]
        return self._loss.tangent(t, y)[0], slopes, self.offset(slopes, y)

    def slope_range(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self._loss.slope_range(y)

    def offset(self, slopes: Tensor, y: Tensor) -> Tensor:
        return self._loss.offset(slopes, y)


def smooth_plus(u: Tensor, smoothing: float) -> Tensor:
    """The p > 0 with p − μ/p = u, which tends to max(u, 0)."""
    larger = (u.abs() + u.hypot(u.new_full((), 2 * math.sqrt(smoothing)))) / 2
    return torch.where(u > 0, larger, smoothing / larger)


class Shifted(Loss):
    """loss(t + o), where each row has its own offset o."""

    def __init__(self, loss: Loss, offsets: Tensor) -> None:
        self._loss, self._offsets = loss, offsets
        self.curvature_range, self.smooth, self.least_slope = loss.curvature_range, loss.smooth, loss.least_slope

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self._loss.evaluate(t + self._offsets, y)

    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        return self._loss.curvature(t + self._offsets, y)

    def second_derivative(self, t: Tensor, y: Tensor) -> Tensor:
        return self._loss.second_derivative(t + self._offsets, y)

    def smoothed(self, smoothing: float) -> Loss:
        smoothed = self._loss.smoothed(smoothing)
        return self if smoothed is self._loss else Shifted(smoothed, self._offsets)

    def majorant(self, t: Tensor) -> Loss:
        return self if self.convex else Shifted(self._loss.majorant(t + self._offsets), self._offsets)

    def tangent(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, slopes, heights = self._loss.tangent(t + self._offsets, y)
        return values, slopes, heights.addcmul(slopes, self._offsets)

    def slope_range(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self._loss.slope_range(y)

    def offset(self, slopes: Tensor, y: Tensor) -> Tensor:
        return self._loss.offset(slopes, y).addcmul(slopes, self._offsets)

    def of_rows(self, rows: slice | Tensor) -> Loss:
        return Shifted(self._loss.of_rows(rows), self._offsets[rows])

    def calibrate(self, curvature: float) -> None:
        self._loss.calibrate(curvature)

    def advance(self, t: Tensor, y: Tensor) -> bool:
        return self._loss.advance(t + self._offsets, y)

    def multipliers(self) -> tuple[Tensor, float] | None:
        return self._loss.multipliers()

    def set_multipliers(self, moved: tuple[Tensor, float] | None) -> None:
        self._loss.set_multipliers(moved)
