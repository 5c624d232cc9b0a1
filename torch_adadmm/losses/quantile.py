from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.losses.base import Targets
from torch_adadmm.losses.kinked import Kinked


class Quantile(Kinked):
    """The pinball loss: q·(y − t) where y ≥ t, and (1 − q)·(t − y) elsewhere."""

    of_residual = True
    least_slope = 0.5  # on average over its two sides
    settings = ("quantile",)

    def __init__(self, quantile: float) -> None:
        if not 0 < quantile < 1:
            raise InputError(f"problem.quantile must lie between 0 and 1, as 0.5 does for the median, not {quantile}.")
        super().__init__(quantile - 1, quantile)

    def shortfall(self, t: Tensor, y: Tensor) -> Tensor:
        return y - t

    def slopes(self, a: Tensor, y: Tensor) -> Tensor:
        return -a

    def multipliers_of(self, slopes: Tensor) -> Tensor:
        return -slopes - self.low

    def slopes_of(self, multipliers: Tensor, y: Tensor) -> Tensor:
        return -multipliers - self.low

    def _supporting(self, shortfall: Tensor) -> Tensor:
        # Until there are multipliers it is a true subgradient, so that outliers sway neither the start nor alpha.
        if isinstance(self._multipliers, Tensor):
            return self._best(shortfall)
        return shortfall.sign().clamp_(self.low, self.high)

    def typical_curvature(self, targets: Targets) -> float:
        return 1 / (targets.deviation or abs(targets.mean) or 1.0)

    def best_constant(self, targets: Targets) -> float | None:
        return targets.mean if targets.low == targets.high else None
