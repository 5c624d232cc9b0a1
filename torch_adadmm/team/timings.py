"""How long each worker takes over each kind of request, and so who straggles."""

from collections import defaultdict, deque
from statistics import median_low

STRAGGLING = 4  # times the others' round: such a worker sets the pace of the run
NOTICEABLE = 0.015  # seconds. A worker that is late by less may only have waited for a core.


def beyond(usual: float, factor: float) -> float:
    """The seconds from which an answer counts as late."""
    return max(factor * usual, usual + NOTICEABLE)


class Timings:
    """From a request's sending to its answer. The caller supplies the times."""

    def __init__(self) -> None:
        self._out: dict[int, tuple[type, float]] = {}
        self._recent: defaultdict[type, dict[int, deque[float]]] = defaultdict(dict)

    def sent(self, worker: int, kind: type, now: float) -> None:
        self._out[worker] = kind, now

    def returned(self, worker: int, now: float) -> None:
        kind, sent = self._out.pop(worker)
        self._recent[kind].setdefault(worker, deque(maxlen=2)).append(now - sent)

    def forget(self, worker: int) -> None:
        """Another process has taken its place."""
        self._out.pop(worker, None)
        for recent in self._recent.values():
            recent.pop(worker, None)

    def out(self, kind: type) -> dict[int, float]:
        """When each unanswered request was sent."""
        return {worker: sent for worker, (its_kind, sent) in self._out.items() if its_kind is kind}

    def latest(self, kind: type) -> dict[int, float]:
        return {worker: seconds[-1] for worker, seconds in self._recent[kind].items()}

    def usual(self, kind: type) -> dict[int, float]:
        """The quicker of each worker's last two answers, so that one pause does not count."""
        return {worker: min(seconds) for worker, seconds in self._recent[kind].items()}

    def stragglers(self, kind: type, factor: float | None = None) -> set[int]:
        """Those who usually take this many times as long as the median worker, or `STRAGGLING` times."""
        usual = self.usual(kind)
        if len(usual) < 2:
            return set()
        limit = beyond(median_low(usual.values()), factor or STRAGGLING)
        return {worker for worker, seconds in usual.items() if seconds > limit}
