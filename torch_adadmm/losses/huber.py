import torch
from torch import Tensor

from torch_adadmm.losses.base import Barrier, Loss, Targets, smooth_plus

TAIL = 0.03


class Huber(Loss):
    """½r² where |r| ≤ δ, and δ·(|r| − δ/2) beyond, for r = y − t."""

    curvature_range = (0.0, 1.0)
    of_residual = True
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

    def smoothed(self, smoothing: float) -> Loss:
        return _Barrier(self, self._delta, smoothing) if smoothing else self

    def offset(self, slopes: Tensor, y: Tensor) -> Tensor:
        return -slopes * (y + slopes / 2)

    def typical_curvature(self, targets: Targets) -> float:
        return self._delta / max(self._delta, (targets.high - targets.low) / 4)

    def best_constant(self, targets: Targets) -> float | None:
        return targets.mean if targets.high - targets.low <= self._delta else None


class _Barrier(Barrier):
    """max over s of s·r − s²/2 + μ·(log(1 − |s|/δ) + |s|/δ)"""

    def __init__(self, loss: Loss, delta: float, smoothing: float) -> None:
        super().__init__(loss, smoothing)
        self._delta = delta

    def _room(self, size: Tensor) -> Tensor:
        """δ − |s|"""
        return smooth_plus(self._delta - self._smoothing / self._delta - size, self._smoothing)

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        residual, delta = t - y, self._delta
        room = self._room(residual.abs())
        size = (residual.abs() / (1 + self._smoothing / (delta * room))).clamp_(max=delta)
        logs = torch.where(size < delta / 2, (-size / delta).log1p(), (room / delta).log())
        return size * (residual.abs() - size / 2) + self._smoothing * (logs + size / delta), size.copysign(residual)

    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        squares = self._room((t - y).abs_()).square_()
        return squares / (squares + self._smoothing)
