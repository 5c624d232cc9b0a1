"""What the hinge and the pinball loss share: two lines that meet at a kink, and two ways to round it off."""

import math
from abc import abstractmethod
from copy import copy

import torch
from torch import Tensor

from torch_adadmm.losses.base import Barrier, Loss

GROWTH = 1.15
MAX_SHARPNESS = 300.0


class Kinked(Loss):
    """max over low ≤ a ≤ low + 1 of a·shortfall(t, y), where the shortfall is linear in t and vanishes at t = y.

    It is solved through these dual variables, by the method of multipliers: the term −(a − ā)²/(2κ) makes the loss
    smooth, and after each local solve ā moves to the a that was found. At a fixed point the term vanishes.
    """

    curvature_range = (0.0, math.inf)
    smooth = False
    dual_curvature = 0.0

    def __init__(self, low: float = 0.0, high: float = 1.0) -> None:
        self.low, self.high = low, high
        self._multipliers: Tensor | float = 0.0  # ā
        self._unit = self._sharpness = 1.0  # κ at first, and now

    @abstractmethod
    def shortfall(self, t: Tensor, y: Tensor) -> Tensor: ...

    @abstractmethod
    def slopes(self, a: Tensor, y: Tensor) -> Tensor:
        """The derivative of a·shortfall in t."""

    def calibrate(self, curvature: float) -> None:
        self._unit = self._sharpness = curvature

    def smoothed(self, smoothing: float) -> Loss:
        return _Barrier(self, smoothing) if smoothing else self

    def of_rows(self, rows: slice | Tensor) -> Loss:
        part = copy(self)
        if isinstance(self._multipliers, Tensor):
            part._multipliers = self._multipliers[rows]
        return part

    def _best(self, shortfall: Tensor) -> Tensor:
        return (self._multipliers + self._sharpness * shortfall).clamp_(self.low, self.high)

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        shortfall = self.shortfall(t, y)
        a = self._best(shortfall)
        return a * shortfall - (a - self._multipliers).square_() / (2 * self._sharpness), self.slopes(a, y)

    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        # It fades beyond the kink rather than stop, since rows near the kink soon enter it.
        off_centre = self._multipliers + self._sharpness * self.shortfall(t, y) - (self.low + 0.5)
        return self._sharpness * torch.exp(-2 * off_centre.abs_().sub_(0.5).clamp_(min=0))

    def tangent(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shortfall = self.shortfall(t, y)
        slopes = self.slopes(self._supporting(shortfall), y)
        return (self.high * shortfall).maximum(self.low * shortfall), slopes, self.offset(slopes, y)

    def _supporting(self, shortfall: Tensor) -> Tensor:
        """The a of the line that `tangent` gives."""
        return self._best(shortfall)

    def slope_range(self, y: Tensor) -> tuple[Tensor, Tensor]:
        one, other = (self.slopes(torch.full_like(y, a), y) for a in (self.low, self.high))
        return one.minimum(other), one.maximum(other)

    def offset(self, slopes: Tensor, y: Tensor) -> Tensor:
        return -slopes * y

    def advance(self, t: Tensor, y: Tensor) -> bool:
        self._multipliers = self._best(self.shortfall(t, y))
        self._sharpness = min(MAX_SHARPNESS * self._unit, GROWTH * self._sharpness)
        return True

    def multipliers(self) -> tuple[Tensor, float] | None:
        return (self._multipliers - self.low, self._sharpness) if isinstance(self._multipliers, Tensor) else None

    def set_multipliers(self, moved: tuple[Tensor, float] | None) -> None:
        self._multipliers, self._sharpness = (moved[0] + self.low, moved[1]) if moved else (0.0, self._unit)


class _Barrier(Barrier):
    """max over a of a·shortfall + μ·log((a − low)·(high − a))"""

    _loss: Kinked

    def _nearer(self, shortfall: Tensor) -> Tensor:
        """The distance from a to the nearer end of its range."""
        size = shortfall.abs().div_(2 * self._smoothing)
        return size.hypot(size.new_ones(())).add_(size).add_(1).reciprocal_()

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        loss, shortfall = self._loss, self._loss.shortfall(t, y)
        nearer = self._nearer(shortfall)
        a = torch.where(shortfall > 0, loss.high - nearer, loss.low + nearer)
        barrier = nearer.addcmul(nearer, nearer, value=-1).log_()
        return (a * shortfall).add_(barrier, alpha=self._smoothing), loss.slopes(a, y)

    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        nearer = self._nearer(self._loss.shortfall(t, y))
        return nearer.square().div_((nearer / (1 - nearer)).square_().add_(1)).div_(self._smoothing)
