import torch
from torch import Tensor

from torch_adadmm.losses.base import Loss, Targets

TAIL = 0.03


class Huber(Loss):
    """½r² where |r| ≤ δ, and δ·(|r| − δ/2) beyond, for r = y − t."""

    curvature_range = (0.0, 1.0)
    settings = ("huber_delta",)

    def __init__(self, delta: float) -> None:
        self._delta = delta

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        residual = t - y
        slopes = residual.clamp(-self._delta, self._delta)
        return slopes * (residual - slopes / 2), slopes

    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        # The tails have none, and at the start every row may lie there. δ/|r| is that of a parabola above the loss.
        size = (t - y).abs_()
        return torch.where(size <= self._delta, 1.0, TAIL * self._delta / size)

    def second_derivative(self, t: Tensor, y: Tensor) -> Tensor:
        return ((t - y).abs_() < self._delta).double()

    def offset(self, slopes: Tensor, y: Tensor) -> Tensor:
        return -slopes * (y + slopes / 2)

    def typical_curvature(self, targets: Targets) -> float:
        return self._delta / max(self._delta, (targets.high - targets.low) / 4)

    def best_constant(self, targets: Targets) -> float | None:
        return targets.mean if targets.high - targets.low <= self._delta else None
