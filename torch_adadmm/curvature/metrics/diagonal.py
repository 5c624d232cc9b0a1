from torch_adadmm.curvature.base import Curvature
from torch_adadmm.curvature.metrics.base import Additive, Hessian, Metric
from torch_adadmm.linalg.factor import Inverse


class Diagonal(Additive):
    axes = 1
    elementwise = True

    @classmethod
    def fit(cls, hessian: Hessian) -> Metric:
        return cls(hessian.diagonal())

    def inverse(self, other: Curvature) -> Inverse:
        return self.preconditioner(other) if other.elementwise else super().inverse(other)
