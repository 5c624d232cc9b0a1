from collections.abc import Set

from torch import Tensor

from torch_adadmm import work
from torch_adadmm.methods.barrier import PartialBarrier
from torch_adadmm.methods.base import Monitor
from torch_adadmm.oracle.row_requests import Evaluate
from torch_adadmm.team.team import Team

UPDATE_OPERATIONS = 100  # on vectors, with those of its line search and its certificate, as the simulator charges them


class Updates:
    """Counts the master's updates, and holds those that go without some workers to the paper's barrier."""

    def __init__(self, team: Team, monitor: Monitor, barrier: PartialBarrier, iteration: int, max_delay: int) -> None:
        self.team, self._monitor, self.barrier = team, monitor, barrier
        self.iteration, self.max_delay, self.arrived = iteration, max_delay, team.workers
        self.latest: Tensor | None = None  # the consensus, on the working set
        self.previous: Tensor | None = None

    def made(self, consensus: Tensor, absent: Set[int] = frozenset()) -> None:
        present = self._without(absent)
        work.charge(work.vectors(UPDATE_OPERATIONS, len(consensus)))
        self.barrier.advance(present)
        self.iteration, self.arrived = self.iteration + 1, len(present)
        self.max_delay = max(self.max_delay, *self.barrier.delays)
        self.previous, self.latest = self.latest, consensus
        self._monitor.updated()

    def stragglers(self) -> set[int]:
        """None, unless the barrier allows an update without them."""
        slow = self.team.timings.slow()
        return slow if self.barrier.is_open(self._without(slow)) else set()

    def may_go_without(self, absent: Set[int], since: float) -> bool:
        """Updates without them are worth at most the time that one of their rounds takes."""
        timings = self.team.timings
        worthwhile = self.team.now() - since < max(map(timings.pace, absent)) * (timings.computing(Evaluate) or 0.0)
        return worthwhile and self._monitor.allows(self.iteration + 1) and self.barrier.is_open(self._without(absent))

    def _without(self, absent: Set[int]) -> set[int]:
        return set(range(self.team.workers)) - absent
