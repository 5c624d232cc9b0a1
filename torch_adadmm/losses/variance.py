import torch
from torch import Tensor

from torch_adadmm.losses.base import Loss


class Variance(Loss):
    """−t², for sparse PCA. It is not convex."""

    curvature_range = (-2.0, -2.0)
    supervised = False

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return -t.square(), -2 * t

    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.full_like(t, -2)
