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

STRAGGLING = 4  # times a typical answer. A slower worker is not even asked for most steps.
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


@dataclass(frozen=True)
class _Judgement:
    paces: Mapping[int, float] = field(default_factory=dict)
    scatter: float = 0.0


class Timings:
    """The caller supplies the times."""

    def __init__(self, workers: int, resolution: float = 0.0) -> None:
        """A worker that is late by less than `resolution` seconds may only have waited for a core."""
        self._workers, self.resolution = workers, resolution
        self._rounds: dict[Hashable, Round] = {}
        self._out: dict[int, tuple[Round, float]] = {}
        # Those that are updates, and all. The first tell more of the next update, once there are some.
        self._updates: defaultdict[int, deque[tuple[Round, float]]] = defaultdict(lambda: deque(maxlen=MEMORY))
        self._answers: defaultdict[int, deque[tuple[Round, float]]] = defaultdict(lambda: deque(maxlen=MEMORY))
        self._latencies: deque[float] = deque(maxlen=MEMORY * workers)
        self._judgement: _Judgement | None = _Judgement()  # None once it is out of date
        self._was_uneven = False

    def rounds_for(self, outbox: Mapping[int, Request]) -> dict[int, Round]:
        """A few requests alone could not be compared, so they join the latest round of their kind."""
        counts, rounds = Counter(request.kind for request in outbox.values()), self._rounds
        for kind, count in counts.items():
            latest = rounds.get(kind)
            if latest is None or 2 * count > self._workers or latest.asked >= 2 * self._workers:
                is_update = any(request.main.is_update for request in outbox.values() if request.kind == kind)
                rounds[kind] = Round(is_update, latest.typical() if latest else None)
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
        self._was_uneven |= seconds > its_round.seconds[0] + self.resolution
        self._judgement = None if self._was_uneven else self._judgement

    def forget(self, worker: int) -> None:
        """Another process has taken its place."""
        for record in (self._out, self._updates, self._answers):
            record.pop(worker, None)
        self._judgement = None

    def owing(self) -> set[int]:
        """The workers whose answer is still out."""
        return set(self._out)

    def latency(self) -> float:
        """What a round trip takes beyond the worker's computing."""
        return max(0.0, median_low(self._latencies)) if self._latencies else 0.0

    def latencies(self) -> dict[Hashable, float]:
        """The same for the latest request of each kind. They differ by the time that their bytes take."""
        answered = {kind: latest for kind, latest in self._rounds.items() if latest.seconds}
        return {kind: median_low(each.seconds) - median_low(each.computing) for kind, each in answered.items()}

    def computing(self, kind: Hashable) -> float | None:
        """A typical worker's seconds over the latest request of this class."""
        latest = self._rounds.get(kind)
        return median_low(latest.computing) if latest and latest.computing else None

    def pace(self, worker: int) -> float:
        """How many times as long as the typical worker it surely takes, and at least 1."""
        return self._judged().paces.get(worker, 1.0)

    def scatter(self) -> float:
        """Of a typical worker's times: about the σ of their logarithm."""
        return self._judged().scatter

    def were_even(self) -> bool:
        """Whether no worker's latest answer took twice as long as was typical. One round is enough to tell that."""
        return not self._was_uneven or all(self._log_ratios(worker)[-1] < math.log(2) for worker in self._answers)

    def slow(self, factor: float = STRAGGLING) -> set[int]:
        """Those whose pace is above this."""
        return {worker for worker in range(self._workers) if self.pace(worker) > factor}

    def deadline(
        self,
        workers: Iterable[int],
        grace: float,
        since: float = math.inf,
        slow: float = STRAGGLING,
        horizon: float = math.inf,
    ) -> float:
        """Until when the answers that these workers owe are worth a wait, or −∞ if none is.

        An answer may take the share `grace` longer than its worker's pace predicts, counted from its sending or from
        `since` if that is earlier. Nobody waits for a pace above `slow`, or for an answer predicted beyond `horizon`.
        """
        latest = -math.inf
        for worker in workers:
            if worker in self._out and (pace := self.pace(worker)) <= slow:
                its_round, sent = self._out[worker]
                began, expected = min(sent, since), pace * (its_round.typical() or math.inf)
                if pace == 1 or began + expected <= horizon:
                    latest = max(latest, began + max((1 + grace) * expected, expected + self.resolution))
        return latest

    def _judged(self) -> _Judgement:
        if self._judgement is None:
            repeated = [(worker, self._log_ratios(worker)) for worker, kept in self._answers.items() if len(kept) > 1]
            scatter = median_low([abs(ratios[-1] - ratios[-2]) for _, ratios in repeated] or [0.0])
            chance = DEVIATIONS * scatter
            logs = {worker: median_low(ratios) - chance / len(ratios) ** 0.5 for worker, ratios in repeated}
            self._judgement = _Judgement({worker: math.exp(max(0.0, log)) for worker, log in logs.items()}, scatter)
        return self._judgement

    def _log_ratios(self, worker: int) -> list[float]:
        history = self._updates[worker] if len(self._updates[worker]) > 1 else self._answers[worker]
        return [self._log_ratio(seconds, its_round.typical() or 0.0) for its_round, seconds in history]

    def _log_ratio(self, seconds: float, typical: float) -> float:
        is_noticeable = min(seconds, typical) > 0 and abs(seconds - typical) > self.resolution
        return math.log(seconds / typical) if is_noticeable else 0.0
