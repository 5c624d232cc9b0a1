"""What the master can tell between certificates. Near a straggler, two kinds of local solve would be wasted."""

from torch import Tensor

from torch_adadmm.admm.master import Master

SETTLED = 0.2  # an update this small, beside the workers' distance from the consensus, has little more to give
CONTRACTION = 0.05  # the consensus' error, over that distance


class Outlook:
    """It holds for the curvature metric, under which the consensus is far better than the points that gave it."""

    def __init__(self, tol: float) -> None:
        self._hope = tol
        self._known: tuple[Tensor, float] | None = None
        self.settled = self.done = False

    def learn(self, point: Tensor, gap: float, was_final: bool) -> None:
        self._known = point, gap
        self._hope /= 4 if was_final else 1

    def look(self, master: Master) -> None:
        """`settled`: only an absent worker has news. `done`: the gap, which falls with the error, should be met."""
        spread = master.distance(master.locals)
        self.settled = master.distance(master.previous[None]) < SETTLED * spread
        if self._known:
            point, gap = self._known
            self.done = gap * CONTRACTION * spread < self._hope * master.distance(point[None])
