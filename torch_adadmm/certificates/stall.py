"""The one rule for a run that no longer gains, and the one forecast for a run that does."""

import math
from dataclasses import dataclass


def time_left(earlier: float, gap: float, elapsed: float, tol: float) -> float:
    """Until the gap is within the tolerance, if it goes on falling as it has from the earlier one."""
    if gap <= tol:
        return 0.0
    if not gap < earlier < math.inf:
        return math.inf
    return elapsed * math.log(gap / max(tol, 1e-16)) / math.log(earlier / gap) if gap > 1e-16 else math.inf


@dataclass
class Stall:
    """A run has stalled once it has gone without progress for longer than its patience.

    Progress is a lower objective or a smaller gap, by some share. The caller chooses the unit of time.
    """

    gap_ratio: float = 0.9  # of the least gap so far, below which a gap is progress
    time: int = 0
    progressed_at: int = 0
    _objective: float = math.inf
    _gap: float = math.inf

    def record(self, objective: float, gap: float, least_fall: float, elapsed: int = 1) -> bool:
        """Whether this is progress. The objective must fall by the share `least_fall` of itself."""
        self.time += elapsed
        progress = gap < self.gap_ratio * self._gap or objective + least_fall * abs(objective) < self._objective
        if progress:
            self._objective, self._gap = min(self._objective, objective), min(self._gap, gap)
            self.forgive()
        return progress

    @property
    def idle(self) -> int:
        return self.time - self.progressed_at

    def forgive(self) -> None:
        """Something has changed that deserves the whole patience anew."""
        self.progressed_at = self.time

    def has_stalled(self, patience: float, slow: bool = False) -> bool:
        """A `slow` method converges linearly, in ever longer waves, so it gets a quarter of its time on top."""
        return self.idle > patience + (self.progressed_at // 4 if slow else 0)
