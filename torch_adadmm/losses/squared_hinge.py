import torch
from torch import Tensor

from torch_adadmm.losses.base import Loss, Targets

BEYOND = 0.06


class SquaredHinge(Loss):
    """max(0, 1 − y·t)²"""

    curvature_range = (0.0, 2.0)
    classifies = True
    kernel = 2

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        shortfall = (1 - y * t).clamp_(min=0)
        return shortfall.square(), shortfall.mul_(y).mul_(-2)

    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        # A row beyond the margin may soon be back within it.
        margin = y * t
        return torch.where(margin < 1, 2.0, BEYOND / margin.square())

    def second_derivative(self, t: Tensor, y: Tensor) -> Tensor:
        return (y * t < 1).double().mul_(2)

    def offset(self, slopes: Tensor, y: Tensor) -> Tensor:
        return -slopes * (y + slopes / 4)

    def bracket(self, targets: Targets) -> tuple[float, float]:
        return -2.0, 2.0
