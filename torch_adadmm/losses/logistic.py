import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_adadmm.linalg import kernels
from torch_adadmm.losses.base import Loss, Targets

WRONG_SIDE = 0.35  # as in kernels/losses.h


def sigmoid_derivative(t: Tensor) -> Tensor:
    unlikely = t.abs().neg_().sigmoid_()
    return unlikely.addcmul(unlikely, unlikely, value=-1)


class Logistic(Loss):
    """log(1 + exp(−y·t))"""

    curvature_range = (0.0, 0.25)
    link = "logit"
    classifies = softmax = True
    kernel = 1

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        error = (t * y).neg_()
        return softplus(error, threshold=40), torch.sigmoid(error).mul_(y).neg_()

    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        if kernels.LIBRARY and t.is_cpu and t.shape == y.shape and t.dtype == y.dtype == torch.float64:
            out = t.new_empty(t.shape)
            kernels.call("logistic_curvatures", t.numel(), t.contiguous(), y.contiguous(), out)
            return out
        unlikely = t.abs().neg_().sigmoid_()  # the smaller probability, whose complement loses no digits
        likely = 1 - unlikely
        # Far on the wrong side the loss is a line, and Newton's step has no bound. This keeps it to a few times |t|.
        wrong = (t * y).neg_().clamp_(min=0)
        return unlikely.maximum(wrong.sign().div_(wrong.add_(1)).mul_(WRONG_SIDE)).mul_(likely)

    def second_derivative(self, t: Tensor, y: Tensor) -> Tensor:
        return sigmoid_derivative(t)

    def offset(self, slopes: Tensor, y: Tensor) -> Tensor:
        wrong = -slopes * y
        return torch.special.entr(wrong) - torch.special.xlog1py(1 - wrong, -wrong)

    def typical_curvature(self, targets: Targets) -> float:
        return (1 - targets.mean**2) / 4

    def best_constant(self, targets: Targets) -> float:
        return math.log((1 + targets.mean) / (1 - targets.mean))

    def bracket(self, targets: Targets) -> tuple[float, float]:
        reach = abs(self.best_constant(targets)) + 3
        return -reach, reach
