"""How long to wait for workers that are only a little late, once the barrier is open."""

import math
from collections import defaultdict, deque
from statistics import median, median_low

STRAGGLING = 4  # times the others' round: such a worker sets the pace of the run


class GracePeriod:
    """An update that a worker misses by a hair costs it a whole round. The caller supplies the times."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._sent: dict[int, float] = {}  # to the workers that are out
        self._recent: defaultdict[int, deque[float]] = defaultdict(lambda: deque(maxlen=3))
        self._usual: dict[int, float] = {}  # each worker's round, without a rare pause
        self._latest: dict[int, float] = {}

    def sent(self, worker: int, now: float) -> None:
        self._sent[worker] = now

    def returned(self, worker: int, now: float) -> None:
        if worker not in self._sent:
            return
        self._latest[worker] = now - self._sent.pop(worker)
        self._recent[worker].append(self._latest[worker])
        self._usual[worker] = median_low(self._recent[worker])

    def stragglers(self) -> set[int]:
        limit = STRAGGLING * median_low(self._usual.values()) if self._usual else math.inf
        return {worker for worker, seconds in self._usual.items() if seconds > limit}

    def deadline(self, opened: float) -> float:
        """When to update without the workers that are out, given when the barrier opened."""
        if not (self._sent and self._latest and self._share):
            return -math.inf
        typical = max(median(self._latest.values()), median(self._usual.values()))
        lateness = (opened - sent - self._usual.get(worker, typical) for worker, sent in self._sent.items())
        near = any(abs(late) < typical for late in lateness)
        return opened + self._share * typical if near else -math.inf
