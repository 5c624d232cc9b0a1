"""The one judge of lateness: how long answers take, who is slow for good, and until when an answer is worth a wait.

Requests differ in their work, so an answer is timed against the others of its round. A worker's pace is the median of
its last few such ratios, less what the scatter of all answers could explain. So a passing delay does not move it.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from statistics import median_low

from torch_adadmm.team.request import Request

STRAGGLING = 4  # times a typical answer. Steps without a worker gain less than waiting for one that is quicker.
MEMORY = 3  # answers of a worker
DEVIATIONS = 2  # of its pace, which count as chance


@dataclass(eq=False)
class Round:
    """Requests of one kind that went out at about the same time."""

    is_update: bool
    earlier: float | None  # the typical seconds of the round before
    asked: int = 0
    seconds: list[float] = field(default_factory=list)  # from a request's sending to its answer
    computing: list[float] = field(default_factory=list)

    def typical(self) -> float | None:
        """The median, with the answers that are still out as the longest."""
        middle = (self.asked - 1) // 2
        if len(self.seconds) > middle:
            return sorted(self.seconds)[middle]
        return max([*self.seconds, self.earlier or 0.0]) or None


class Timings:
    """The caller supplies the times."""

    def __init__(self, workers: int, resolution: float = 0.0) -> None:
        """A worker that is late by less than `resolution` seconds may only have waited for a core."""
        self._workers, self._resolution = workers, resolution
        self._rounds: dict[Hashable, Round] = {}
        self._out: dict[int, tuple[Round, float]] = {}
        # Those that are updates, and all. The first tell more of the next update, once there are some.
        self._updates: defaultdict[int, deque[tuple[Round, float]]] = defaultdict(lambda: deque(maxlen=MEMORY))
        self._answers: defaultdict[int, deque[tuple[Round, float]]] = defaultdict(lambda: deque(maxlen=MEMORY))
        self._latencies: deque[float] = deque(maxlen=MEMORY * workers)
        self._paces: dict[int, float] | None = {}  # None once they are out of date
        self._was_uneven = False

    def rounds_for(self, outbox: Mapping[int, Request]) -> dict[int, Round]:
        """A few requests alone could not be compared, so they join the latest round of their kind."""
        counts, rounds = Counter(request.kind for request in outbox.values()), self._rounds
        for kind, count in counts.items():
            latest = rounds.get(kind)
            if latest is None or 2 * count > self._workers or latest.asked >= 2 * self._workers:
                is_update = any(request.is_update for request in outbox.values() if request.kind == kind)
                rounds[kind] = Round(is_update, latest and latest.typical())
            rounds[kind].asked += count
        return {worker: rounds[request.kind] for worker, request in outbox.items()}

    def sent(self, worker: int, its_round: Round, now: float) -> None:
        self._out[worker] = its_round, now

    def returned(self, worker: int, now: float, computing: float = 0.0) -> None:
        its_round, sent = self._out.pop(worker)
        seconds = now - sent
        its_round.seconds.append(seconds)
        its_round.computing.append(computing)
        self._latencies.append(seconds - computing)
        for history in (self._answers, self._updates) if its_round.is_update else (self._answers,):
            history[worker].append((its_round, seconds))
        self._was_uneven |= seconds > its_round.seconds[0] + self._resolution
        self._paces = None if self._was_uneven else {}

    def forget(self, worker: int) -> None:
        """Another process has taken its place."""
        for record in (self._out, self._updates, self._answers):
            record.pop(worker, None)
        self._paces = None

    def latency(self) -> float:
        """What a round trip takes beyond the worker's computing."""
        return max(0.0, median_low(self._latencies)) if self._latencies else 0.0

    def computing(self, kind: Hashable) -> float | None:
        """A typical worker's seconds over the latest request of this class."""
        latest = self._rounds.get(kind)
        return median_low(latest.computing) if latest and latest.computing else None

    def pace(self, worker: int) -> float:
        """How many times as long as the typical worker it surely takes, and at least 1."""
        if self._paces is None:
            self._paces = self._judged_paces()
        return self._paces.get(worker, 1.0)

    def slow(self, factor: float = STRAGGLING) -> set[int]:
        """Those whose pace is above this."""
        return {worker for worker in range(self._workers) if self.pace(worker) > factor}

    def deadline(
        self, workers: Iterable[int], grace: float, since: float = math.inf, slow: float = STRAGGLING
    ) -> float:
        """Until when the answers that these workers owe are worth a wait, or −∞ if none is.

        An answer may take the share `grace` longer than its worker's pace predicts, counted from its sending or from
        `since` if that is earlier. Nobody waits for a worker whose pace is above `slow`.
        """
        latest = -math.inf
        for worker in workers:
            if worker in self._out and (pace := self.pace(worker)) <= slow:
                its_round, sent = self._out[worker]
                expected = pace * (its_round.typical() or math.inf)
                latest = max(latest, min(sent, since) + max((1 + grace) * expected, expected + self._resolution))
        return latest

    def _judged_paces(self) -> dict[int, float]:
        ratios = {worker: self._log_ratios(worker) for worker in self._answers}
        repeated = {worker: found for worker, found in ratios.items() if len(found) > 1}
        if not repeated:
            return {}
        scatter = median_low(abs(found[-1] - found[-2]) for found in repeated.values())  # about σ, if it is normal
        return {
            worker: math.exp(max(0.0, median_low(found) - DEVIATIONS * scatter / math.sqrt(len(found))))
            for worker, found in repeated.items()
        }

    def _log_ratios(self, worker: int) -> list[float]:
        history = self._updates[worker] if len(self._updates[worker]) > 1 else self._answers[worker]
        return [self._log_ratio(seconds, its_round.typical() or 0.0) for its_round, seconds in history]

    def _log_ratio(self, seconds: float, typical: float) -> float:
        is_noticeable = min(seconds, typical) > 0 and abs(seconds - typical) > self._resolution
        return math.log(seconds / typical) if is_noticeable else 0.0
