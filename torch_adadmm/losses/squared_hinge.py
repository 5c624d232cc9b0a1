import torch
from torch import Tensor

from torch_adadmm.losses.base import Barrier, Loss, Targets, smooth_plus

BEYOND = 0.06


class SquaredHinge(Loss):
    """max(0, 1 − y·t)²"""

    curvature_range = (0.0, 2.0)
    classifies = True
    kernel = 2
    dual_curvature = 0.5

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        shortfall = (1 - y * t).clamp_(min=0)
        return shortfall.square(), shortfall.mul_(y).mul_(-2)

    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        # A row beyond the margin may soon be back within it.
        margin = y * t
        return torch.where(margin < 1, 2.0, BEYOND / margin.square())

    def second_derivative(self, t: Tensor, y: Tensor) -> Tensor:
        return (y * t < 1).double().mul_(2)

    def smoothed(self, smoothing: float) -> Loss:
        return _Barrier(self, smoothing) if smoothing else self

    def offset(self, slopes: Tensor, y: Tensor) -> Tensor:
        return -slopes * (y + slopes / 4)

    def bracket(self, targets: Targets) -> tuple[float, float]:
        return -2.0, 2.0


class _Barrier(Barrier):
    """max over a of a·(1 − y·t) − a²/4 + μ·log a"""

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        shortfall = 1 - y * t
        a = smooth_plus(2 * shortfall, 2 * self._smoothing)
        return a * (shortfall - a / 4) + self._smoothing * a.log(), -a * y

    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        squares = smooth_plus(2 - 2 * y * t, 2 * self._smoothing).square_()
        return squares / (squares / 2 + self._smoothing)
