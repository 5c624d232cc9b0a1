from torch import Tensor

from torch_adadmm.losses.base import Targets
from torch_adadmm.losses.kinked import Kinked


class Hinge(Kinked):
    """max(0, 1 − y·t)"""

    classifies = True
    least_slope = 0.0

    def shortfall(self, t: Tensor, y: Tensor) -> Tensor:
        return 1 - y * t

    def slopes(self, a: Tensor, y: Tensor) -> Tensor:
        return -a * y

    def typical_curvature(self, targets: Targets) -> float:
        return 1.0

    def best_constant(self, targets: Targets) -> float:
        return 0.0  # every row is active here, and levelling this tangent gives the one at the true best

    def bracket(self, targets: Targets) -> tuple[float, float]:
        return -2.0, 2.0
