"""A kind of metric that the package does not have. This file is all that it takes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm.curvature.metrics import Metric


@dataclass(frozen=True)
class Pairs(Metric):
    """The Hessian's 2 × 2 blocks along its diagonal."""

    own: Tensor
    shared: Tensor  # with the coordinate's partner

    @staticmethod
    def _partners(size):
        return (torch.arange(size) ^ 1).clamp(max=size - 1)

    @classmethod
    def fit(cls, hessian):
        matrix = hessian.matrix()
        places, partners = torch.arange(len(matrix)), cls._partners(len(matrix))
        return cls(matrix.diagonal().clone(), matrix[places, partners] * (places != partners))

    def times(self, v):
        return self.own * v + self.shared * v[..., self._partners(len(self.own))]

    def diagonal(self):
        return self.own
