from torch import Tensor

from torch_adadmm import work
from torch_adadmm.methods.barrier import PartialBarrier
from torch_adadmm.methods.base import Monitor
from torch_adadmm.oracle.oracle import Point
from torch_adadmm.team.team import Team

UPDATE_OPERATIONS = 100  # on vectors, with those of its line search and its certificate, as the simulator charges them


class Updates:
    """Counts the master's updates, and the delays of the paper's barrier."""

    def __init__(self, team: Team, monitor: Monitor, barrier: PartialBarrier, iteration: int, max_delay: int) -> None:
        self.team, self._monitor, self.barrier = team, monitor, barrier
        self.iteration, self.max_delay, self.arrivals = iteration, max_delay, team.workers
        self.arrived: set[int] = set()  # since the last update
        self.latest: Tensor | None = None  # the consensus, on the working set
        self.previous: Tensor | None = None

    @property
    def is_synchronous(self) -> bool:
        return self.barrier.tau == 1 or self.barrier.min_arrivals == self.team.workers

    def may_be_partial(self) -> bool:
        """The last updates that the limits allow are by all, so that the run ends on a certificate."""
        return not self._monitor.is_near_limit(self.iteration + 1)

    def made(self, at: Point) -> None:
        arrived, self.arrived = self.arrived if at.is_estimate else set(range(self.team.workers)), set()
        work.charge(work.vectors(UPDATE_OPERATIONS, len(at.x)))
        self.barrier.advance(arrived)
        self.iteration, self.arrivals = self.iteration + 1, len(arrived)
        self.max_delay = max(self.max_delay, *self.barrier.delays)
        self.previous, self.latest = self.latest, at.x
        self._monitor.updated()
