import torch

from torch_adadmm.curvature.metrics.base import Additive, Hessian, Metric


class Scalar(Additive):
    """ρI, as in the paper."""

    axes = 0
    elementwise = True
    adapts = False

    @classmethod
    def fit(cls, hessian: Hessian) -> Metric:
        return cls(torch.ones_like(hessian.diagonal()[0]))
