import math
from copy import copy

import torch
from torch import Tensor

from torch_adadmm.losses.base import Barrier, Loss, Targets

GROWTH = 1.15
MAX_SHARPNESS = 300.0


class Hinge(Loss):
    """max(0, 1 − y·t) = max over 0 ≤ a ≤ 1 of a·(1 − y·t).

    It is solved through these dual variables, by the method of multipliers: the term −(a − ā)²/(2κ) makes the loss
    smooth, and after each local solve ā moves to the a that was found. At a fixed point the term vanishes.
    """

    curvature_range = (0.0, math.inf)
    classifies = True
    smooth = False
    dual_curvature = 0.0

    def __init__(self) -> None:
        self._multipliers: Tensor | float = 0.0  # ā
        self._sharpness = 1.0  # κ

    def smoothed(self, smoothing: float) -> Loss:
        return _Barrier(self, smoothing) if smoothing else self

    def of_rows(self, rows: slice | Tensor) -> Loss:
        part = copy(self)
        if isinstance(self._multipliers, Tensor):
            part._multipliers = self._multipliers[rows]
        return part

    def _best(self, shortfall: Tensor) -> Tensor:
        return (self._multipliers + self._sharpness * shortfall).clamp_(0, 1)

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        shortfall = 1 - y * t
        a = self._best(shortfall)
        return a * shortfall - (a - self._multipliers).square_() / (2 * self._sharpness), -a * y

    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        # It fades beyond the kink rather than stop, since rows near the kink soon enter it.
        beyond = (self._multipliers + self._sharpness * (1 - y * t) - 0.5).abs_().sub_(0.5).clamp_(min=0)
        return self._sharpness * torch.exp(-2 * beyond)

    def tangent(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shortfall = 1 - y * t
        a = self._best(shortfall)
        return shortfall.clamp(min=0), -a * y, a

    def slope_range(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return (-y).clamp(max=0), (-y).clamp(min=0)

    def offset(self, slopes: Tensor, y: Tensor) -> Tensor:
        return -slopes * y

    def advance(self, t: Tensor, y: Tensor) -> bool:
        self._multipliers = self._best(1 - y * t)
        self._sharpness = min(MAX_SHARPNESS, GROWTH * self._sharpness)
        return True

    def multipliers(self) -> tuple[Tensor, float] | None:
        return (self._multipliers, self._sharpness) if isinstance(self._multipliers, Tensor) else None

    def set_multipliers(self, moved: tuple[Tensor, float] | None) -> None:
        self._multipliers, self._sharpness = moved or (0.0, 1.0)

    def typical_curvature(self, targets: Targets) -> float:
        return 1.0

    def best_constant(self, targets: Targets) -> float:
        return 0.0  # every row is active here, and levelling this tangent gives the one at the true best

    def bracket(self, targets: Targets) -> tuple[float, float]:
        return -2.0, 2.0


class _Barrier(Barrier):
    """max over a of a·(1 − y·t) + μ·log(a·(1 − a))"""

    def _nearer(self, shortfall: Tensor) -> Tensor:
        """The smaller of a and 1 − a."""
        size = shortfall.abs().div_(2 * self._smoothing)
        return size.hypot(size.new_ones(())).add_(size).add_(1).reciprocal_()

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        shortfall = 1 - y * t
        nearer = self._nearer(shortfall)
        a = torch.where(shortfall > 0, 1 - nearer, nearer)
        return (a * shortfall).add_(nearer.addcmul(nearer, nearer, value=-1).log_(), alpha=self._smoothing), -a * y

    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        nearer = self._nearer(1 - y * t)
        return nearer.square().div_((nearer / (1 - nearer)).square_().add_(1)).div_(self._smoothing)
