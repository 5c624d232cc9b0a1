import torch
from torch import Tensor

from torch_adadmm.losses.base import Loss


class Squared(Loss):
    """½(y − t)²"""

    curvature_range = (1.0, 1.0)
    of_residual = True
    kernel = 0

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        residual = t - y
        return residual.square().mul_(0.5), residual

    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.ones_like(t)

    def offset(self, slopes: Tensor, y: Tensor) -> Tensor:
        return -slopes * (y + slopes / 2)
