"""Foresees the update that ends a run. Its certificate is then asked for alone, which spares a Hessian and a solve."""

from torch import Tensor

from torch_adadmm.methods.admm.figures import distance
from torch_adadmm.methods.admm.master import Master

CONTRACTION = 0.05  # the consensus' error, over the workers' distance from it


class Forecast:
    """For a metric that is the Hessian, under which the consensus is far better than the points that gave it."""

    def __init__(self, tol: float) -> None:
        self._hope = tol
        self._known: tuple[Tensor, float] | None = None

    def expects_end(self, master: Master) -> bool:
        """The gap falls with the error."""
        if self._known is None:
            return False
        point, gap = self._known
        return gap * CONTRACTION * distance(master, master.locals) < self._hope * distance(master, point[None])

    def learn(self, point: Tensor, gap: float, was_final: bool) -> None:
        """From a certificate that has not ended the run."""
        self._known = point, gap
        if was_final:
            self._hope /= 4
