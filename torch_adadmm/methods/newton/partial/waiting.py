"""Whom a request goes to, and until when the master waits for them."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_adadmm.hessians.policy import HessianPolicy
from torch_adadmm.methods.newton.partial.correction import Correction
from torch_adadmm.methods.newton.partial.estimates import Answers, Estimates
from torch_adadmm.methods.newton.updates import Updates
from torch_adadmm.objectives.holdings import Holdings
from torch_adadmm.oracle.row_requests import Evaluate, FormHessian
from torch_adadmm.team.poll import Poll
from torch_adadmm.team.request import Request
from torch_adadmm.team.timings import STRAGGLING

# Going without the share q of the rows costs steps. So the master waits for a late answer 3q of a typical one's time,
# and for slower workers if the round then takes at most (1 − q)⁻⁴ times as long, which is about the break-even.
GRACE_BY_SHARE, HORIZON_BY_SHARE = 3, 4
LEAST_GRACE = 0.4  # where times scatter more, their σ is the least
SPARED = 2.0  # the pace from which a worker is not asked for curvature
# Of the greatest promise that a worker has missed: the error of its estimate would outweigh a smaller step. One that is
# only late will soon correct it anyway.
SETTLED_IF_SLOW, SETTLED_IF_LATE = 0.05, 0.001
SOON = 1e-3  # seconds, after which it looks again
LEAST_PRESENT = 0.5  # of the rows
LEAST_WITNESSED = 0.25  # of the rows

Suffice = Callable[[Set[int]], bool]  # whether the master may go on with these workers' answers


@dataclass(frozen=True)
class PartialSum:
    """Of a Hessian that went without some workers."""

    request: FormHessian
    workers: Set[int]
    total: Tensor
    later: Mapping[int, Any]  # the answers that have come since


class PartialPoll(Poll):
    """Once the answers suffice, it waits only for workers that are not yet late."""

    def __init__(
        self, waiting: "Waiting", request: Request, asked: Collection[int], suffice: Suffice, ahead: Sequence[Request]
    ) -> None:
        super().__init__(request, asked, ahead, waiting.spared() if ahead else set())
        self._waiting, self._suffice, self._team = waiting, suffice, waiting.updates.team
        self._began = self._team.now()

    def take_late(self, worker: int, answer: Any) -> None:
        self._waiting.take_late(worker, answer)

    def is_met_by(self, answered: Set[int]) -> bool:
        return answered >= self.asked or self._suffice(answered)

    def deadline(self) -> float:
        if len(self.answers) == len(self.asked):
            return -math.inf
        if self._team.now() < (noticeable := self._began + self._team.timings.resolution):
            return noticeable + SOON  # as a rule all answer by then, and the rest of this need not be worked out
        if not self._suffice(self.answers.keys()):
            return math.inf
        timings, absent = self._team.timings, 1 - self._waiting.holdings().share(self.answers.keys())
        grace = max(LEAST_GRACE, timings.scatter(), GRACE_BY_SHARE * absent)
        horizon = self._began + (self._team.now() - self._began) / (1 - absent) ** HORIZON_BY_SHARE
        return timings.deadline(self.asked - self.answers.keys(), grace, self._began, horizon=horizon)


class Waiting:
    """The state that outlasts working sets, and the rules that follow from it."""

    def __init__(self, updates: Updates, policy: HessianPolicy, holdings: Callable[[], Holdings]) -> None:
        self.updates, self.policy, self.holdings = updates, policy, holdings
        self.everyone = frozenset(range(updates.team.workers))
        self.is_allowed = False  # by the phase and the guard
        self.insists = False  # on all workers, until they have evaluated a point
        self.estimates: Estimates | None = None
        self._complete: Answers = {}  # at the latest point that all have evaluated
        self._last_whole: Answers = {}  # the same, with slopes along all coordinates
        self._correction = Correction(frozenset())
        self.partial_hessian: PartialSum | None = None
        self._owed: dict[int, Poll] = {}  # the poll that each late worker has yet to answer

    def all_answered(self, answers: Answers, whole: bool) -> None:
        self._complete, self._last_whole = answers, answers if whole else self._last_whole
        self.estimates, self.insists = None, False

    def begin_estimates(self, coordinates: Tensor | None) -> Estimates:
        if self.estimates is None:
            if (slow := self._dispensable(STRAGGLING)) != self._correction.workers:
                self._correction = Correction(slow)
            self.estimates = Estimates(self._complete, self._last_whole, coordinates, self.holdings(), self._correction)
        return self.estimates

    def change_set(self, coordinates: Tensor | None) -> None:
        self._correction = Correction(frozenset())
        if self.estimates:
            self.estimates.change_set(coordinates)

    def take_late(self, worker: int, answer: Any) -> None:
        self.updates.arrived.add(worker)
        if poll := self._owed.pop(worker, None):
            poll.record(worker, answer)
            if self.estimates and isinstance(poll.request, Evaluate):
                self.estimates.correct(worker, poll.answers[worker])

    def collect(self, poll: Poll) -> dict[int, Any]:
        """The answers so far. Later ones join them in the same dictionary."""
        answers = self.updates.team.collect(poll)
        if answers is poll.answers:  # and did not come ahead
            owing = self.updates.team.timings.owing()
            self._owed = {worker: earlier for worker, earlier in self._owed.items() if worker in owing}
            self._owed |= dict.fromkeys(poll.outstanding(), poll)
        return answers

    def for_all(self, request: Request, ahead: Sequence[Request]) -> Poll:
        return PartialPoll(self, request, self.everyone, lambda _: False, ahead)

    def for_curvature(self, request: Request, ahead: Sequence[Request] = ()) -> Poll:
        return PartialPoll(self, request, self.everyone - self.spared(), self._stand_for_all, ahead)

    def for_probe(self, request: Request) -> Poll:
        """Only a worker that has evaluated the line's start can tell how far the loss rises above its tangent."""
        fresh = self.estimates.fresh if self.estimates else self.everyone

        def suffice(answered: Set[int]) -> bool:
            return not self.insists and self._stand_for_all(answered)

        quick = fresh - self.spared()
        return PartialPoll(self, request, quick if suffice(quick) else fresh, suffice, ())

    def for_step(self, promise: float, whole: bool) -> tuple[Set[int], Suffice]:
        """Whom to ask, and whose answers will do. A slow worker is asked only when it will be awaited."""
        updates, slow = self.updates, self._dispensable(STRAGGLING)

        def suffice(answered: Set[int]) -> bool:
            if self.insists or not (updates.may_be_partial() and self._stand_for_all(answered)):
                return False
            if self.estimates and self.estimates.witnessed(answered, whole) < LEAST_WITNESSED:
                return False
            needed = any(self._is_needed(worker, promise, worker in slow) for worker in self.everyone - answered)
            return not needed and updates.barrier.is_open(updates.arrived | answered)

        return (self.everyone - slow if slow and suffice(self.everyone - slow) else self.everyone), suffice

    def spared(self) -> Set[int]:
        slow = self._dispensable(SPARED)
        return slow if slow and self._stand_for_all(self.everyone - slow) else frozenset()

    def _dispensable(self, pace: float) -> Set[int]:
        """Those who are slower, unless nobody can stand for their rows."""
        slow = self.updates.team.timings.slow(pace)
        return slow - self.holdings().unlike if slow else slow

    def _stand_for_all(self, answered: Set[int]) -> bool:
        if not (self.is_allowed and self.policy.may_sample_workers and len(self._complete) == len(self.everyone)):
            return False
        if len(answered) < self.updates.barrier.min_arrivals:
            return False
        holdings = self.holdings()
        return holdings.unlike <= answered and holdings.share(answered) >= LEAST_PRESENT

    def _is_needed(self, worker: int, promise: float, is_slow: bool) -> bool:
        """Steps without a slow worker are worth at most the time that one of its own takes."""
        if is_slow and self.updates.barrier.delays[worker] >= self.updates.team.timings.pace(worker):
            return True
        unseen = self.estimates.unseen(worker) if self.estimates else 0.0
        return promise < (SETTLED_IF_SLOW if is_slow else SETTLED_IF_LATE) * unseen
