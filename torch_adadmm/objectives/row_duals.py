"""The curvature of a primal-dual interior-point method, for a loss with a kink under a barrier of weight μ.

The barrier's own curvature at a row changes by orders of magnitude within a step, so Newton's method on it crawls. Here
each row also has a dual estimate, which follows the slope that the last Hessian has predicted for it. The estimates
shape only the Hessian. So a worker that lacks them takes some more steps, to the same answer.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_adadmm.losses.base import Loss

TO_BOUNDARY = 0.25  # of an estimate's distance from the end of its range, that is left after any step


@dataclass(frozen=True)
class RowDuals:
    smoothing: float
    predictions: Tensor
    central: Tensor  # (2, rows): how far the barrier's slope is from either end of its range
    estimates: Tensor  # the same of the dual estimates
    curvatures: Tensor

    @classmethod
    def at(cls, barrier: Loss, smoothing: float, t: Tensor, y: Tensor, before: Self | None, taken: float) -> Self:
        """`taken` is the length of the step that led here. A greater weight than before begins a new path."""
        slopes, (low, high) = barrier.evaluate(t, y)[1], barrier.slope_range(y)
        central = torch.stack([slopes - low, high - slopes]).clamp_(min=torch.finfo(t.dtype).eps)
        estimates = before._stepped(t, taken) if before and smoothing <= before.smoothing else central
        return cls(smoothing, t, central, estimates, 1 / (smoothing / (central * estimates)).sum(0))

    def _stepped(self, t: Tensor, taken: float) -> Tensor:
        """They take the whole step, so that a row which has blocked it gets its curvature at once."""
        change = self.curvatures * (t - self.predictions) / taken
        estimates = (self.central + torch.stack([change, -change])).maximum(TO_BOUNDARY * self.estimates)
        return estimates.div_(estimates.sum(0))
