"""How long to wait for workers that are only a little late, once the barrier is open."""

import math
from statistics import median


class GracePeriod:
    """An update that a worker misses by a hair costs it a whole round. The caller supplies the times."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._sent: dict[int, float] = {}  # to the workers that are out
        self._took: dict[int, float] = {}

    def sent(self, worker: int, now: float) -> None:
        self._sent[worker] = now

    def returned(self, worker: int, now: float) -> None:
        self._took[worker] = now - self._sent.pop(worker)

    def deadline(self, opened: float) -> float:
        """When to update without the workers that are out, given when the barrier opened."""
        if not self._sent or not self._share:
            return -math.inf
        return opened + self._share * median(self._took.values())
