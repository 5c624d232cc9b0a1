import math

import torch
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.losses.base import Loss, Targets


class Poisson(Loss):
    """exp(t) − y·t + y·log y − y: half the deviance, which is 0 for a perfect fit."""

    curvature_range = (0.0, math.inf)
    link = "log"

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        excess = t - y.log()  # in this form a large count cancels no digits
        slopes = torch.where(y > 0, y * excess.expm1(), t.exp())
        return torch.where(y > 0, slopes - y * excess, slopes), slopes

    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        # Far below a large count, a Newton step would overshoot by many powers of e.
        return t.exp().maximum(0.25 * y)

    def second_derivative(self, t: Tensor, y: Tensor) -> Tensor:
        return t.exp()

    def slope_range(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return -y, torch.full_like(y, math.inf)

    def offset(self, slopes: Tensor, y: Tensor) -> Tensor:
        return slopes - torch.where(
            y > 0, torch.special.xlog1py(y + slopes, slopes / y) + slopes * y.log(), slopes.xlogy(slopes)
        )

    def check(self, targets: Targets) -> None:
        if targets.low < 0 or targets.high == 0:
            raise InputError(
                f"The Poisson loss needs counts, not all 0, but the target runs from {targets.low:g} to "
                f"{targets.high:g}. Choose another target, or use the squared loss."
            )

    def typical_curvature(self, targets: Targets) -> float:
        return targets.mean

    def best_constant(self, targets: Targets) -> float:
        return math.log(targets.mean)

    def bracket(self, targets: Targets) -> tuple[float, float]:
        return math.log(targets.mean) - 3, math.log(targets.mean) + 1
