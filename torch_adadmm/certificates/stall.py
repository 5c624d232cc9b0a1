"""The one rule for a run that no longer gains."""

import math
from dataclasses import dataclass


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
