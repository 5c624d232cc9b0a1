"""When a worker counts as overdue, and when as slow for good."""

import math
from collections import Counter, defaultdict, deque
from statistics import median_high

OVERDUE = 1.5  # times the usual
NOTICEABLE = 0.015  # seconds. A worker that is late by less may only have waited for a core.
STRIKES = 2  # late answers in a row, after which a worker's shard is served without waiting for it


class Lateness:
    """Each kind of message is timed apart, from its sending to its answer."""

    def __init__(self, workers: int) -> None:
        self._recent: defaultdict[type, deque[tuple[int, float]]] = defaultdict(lambda: deque(maxlen=2 * workers))
        self._strikes: Counter[tuple[int, type]] = Counter()

    def allowance(self, message: object, batch: int) -> float:
        """Answers to the same batch of messages are the best guide, since a kind's cost changes during a run."""
        recent = self._recent[type(message)]
        times = [seconds for number, seconds in recent if number == batch] or [seconds for _, seconds in recent]
        if not times:
            return math.inf
        usual = median_high(times)
        return max(OVERDUE * usual, usual + NOTICEABLE)

    def record(self, worker: int, message: object, batch: int, seconds: float) -> None:
        key = worker, type(message)
        late = seconds > self.allowance(message, batch)
        self._strikes[key] = self._strikes[key] + 1 if late else 0
        self._recent[type(message)].append((batch, seconds))

    def is_slow(self, worker: int, message: object) -> bool:
        return self._strikes[worker, type(message)] >= STRIKES

    def forget(self, worker: int) -> None:
        for key in [key for key in self._strikes if key[0] == worker]:
            del self._strikes[key]
