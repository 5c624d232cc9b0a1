import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_adadmm.errors import InputError
from torch_adadmm.losses.base import Loss, Targets
from torch_adadmm.losses.logistic import WRONG_SIDE, sigmoid_derivative


class Binomial(Loss):
    """y·log(1 + exp(−t)) + (1 − y)·log(1 + exp(t)) for a proportion y.

    A row of weight n has the logistic loss of n·y rows of one class, and n·(1 − y) of the other.
    """

    curvature_range = (0.0, 0.25)
    link = "logit"

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        values = y * softplus(-t, threshold=40) + (1 - y) * softplus(t, threshold=40)
        return values, (1 - y) * t.sigmoid() - y * (-t).sigmoid_()

    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        # Far from 0 the share on the wrong side is a line, and Newton's step has no bound.
        unlikely, wrong = t.abs().neg_().sigmoid_(), torch.where(t > 0, 1 - y, y)
        return unlikely.maximum(WRONG_SIDE * wrong / (1 + t.abs())) * (1 - unlikely)

    def second_derivative(self, t: Tensor, y: Tensor) -> Tensor:
        return sigmoid_derivative(t)

    def slope_range(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return -y, 1 - y

    def offset(self, slopes: Tensor, y: Tensor) -> Tensor:
        rarer = (y + slopes).minimum((1 - y) - slopes).clamp_(min=0)
        return torch.special.entr(rarer) - torch.special.xlog1py(1 - rarer, -rarer)

    def check(self, targets: Targets) -> None:
        if targets.low < 0 or targets.high > 1 or not 0 < targets.mean < 1:
            raise InputError(
                f"The binomial loss needs proportions from 0 to 1, not all 0 or all 1, but the target runs from "
                f"{targets.low:g} to {targets.high:g}. Divide counts by their trials, and give those as weights."
            )

    def typical_curvature(self, targets: Targets) -> float:
        return targets.mean * (1 - targets.mean)

    def best_constant(self, targets: Targets) -> float:
        return math.log(targets.mean) - math.log1p(-targets.mean)

    def bracket(self, targets: Targets) -> tuple[float, float]:
        reach = abs(self.best_constant(targets)) + 3
        return -reach, reach
