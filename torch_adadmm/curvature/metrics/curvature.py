import numpy as np
import torch
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.curvature.base import Curvature
from torch_adadmm.curvature.metrics.base import Additive, Hessian, Metric
from torch_adadmm.linalg.factor import Inverse, factor_on_host, shifted

SINGLE_ABOVE = 256  # variables. A smaller factor costs too little to give up digits for.


class Dense(Additive):
    """A full matrix."""

    axes = 2
    whole = True

    @classmethod
    def fit(cls, hessian: Hessian) -> Metric:
        return cls(hessian.matrix())

    def times(self, v: Tensor) -> Tensor:
        work.charge(work.vectors(1, self.values.numel()))
        return self.values @ v if v.ndim == 1 else v @ self.values

    def diagonal(self) -> Tensor:
        return self.values.diagonal()

    def matrix(self) -> Tensor:
        return self.values

    def adjusted(self, factor: float = 1.0, shift: Tensor | float = 0.0) -> Metric:
        matrix = shifted(self.values, shift)
        return Dense(matrix if factor == 1 else matrix.mul_(factor))

    def preconditioner(self, other: Curvature) -> Inverse:
        if self.values.is_cpu and isinstance(other, Dense) and len(self.values) > SINGLE_ABOVE:
            with np.errstate(over="ignore"):
                single = np.add(self.values.numpy(), other.values.numpy(), out=np.empty(self.values.shape, np.float32))
            if inverse := factor_on_host(single):
                return inverse
        return self.inverse(other)

    def largest_eigenvalue(self, scale: Tensor) -> float:
        return float(torch.linalg.eigvalsh(self.values * scale * scale[:, None])[-1])
