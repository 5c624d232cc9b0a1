"""Gets each shard's message answered exactly once, by whichever of its holders is first.

A worker has one errand at a time. Before it answers for a shard, it is brought up to date: it repeats the set-up that
it has missed, and takes over the state that the last answer left. A worker that replaces a lost one is a holder that
has missed everything.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch_adadmm.errors import InputError, RunError
from torch_adadmm.run.replies import Errand, Handover, Refusal, Reply
from torch_adadmm.run.requests import LASTING, Load, Locate, Read
from torch_adadmm.team.request import Request
from torch_adadmm.team.timings import Round, Timings
from torch_adadmm.transport.base import Transport

log = logging.getLogger(__name__)

GRACE = 0.5  # of a typical answer. Another holder steps in for one that is later, or whose worker always is.
MAX_TRIES = 3  # replacements of one worker in a row, with no useful work between them


@dataclass(eq=False)
class _Job:
    message: Request
    round: Round | None  # if it is timed
    runners: set[int] = field(default_factory=set)  # who is answering it, or catching up in order to


@dataclass
class _Shard:
    holders: tuple[int, ...]
    setup: list[Request] = field(default_factory=list)  # the LASTING messages that have been answered
    summary: object = None  # the answer to Read, which every holder must give
    state: Handover | None = None
    keeper: int | None = None  # the one holder whose own state is that
    job: _Job | None = None
    author: int = 0  # of the latest answer that counted


@dataclass(frozen=True)
class _Sent:
    shard: int
    message: Request
    answers: _Job | None  # None for set-up that is being repeated


@dataclass
class _Worker:
    setups: dict[int, list[Request]]  # of the shards that it holds, its own first
    sent: _Sent | None = None
    gone: str | None = None  # why it was lost, if it has not been replaced


@dataclass(frozen=True)
class Answer:
    shard: int
    worker: int
    request: Request
    reply: Any  # a Reply or a Refusal, unless it is malformed
    counts: bool  # if not, another holder was first, or it only repeats the set-up


class Dispatcher:
    def __init__(self, transport: Transport) -> None:
        self.restarts: Counter[int] = Counter()
        self._transport = transport
        self._shards = [_Shard((shard,)) for shard in range(transport.workers)]
        self._workers = [_Worker({worker: []}) for worker in range(transport.workers)]
        self._timings: Timings | None = None  # only shards with several holders need them
        self._tries: Counter[int] = Counter()
        self.pending = 0  # messages without an answer
        self.due = math.inf  # when a second holder may next step in

    def replicate(self, holders: Sequence[tuple[int, ...]]) -> None:
        self._timings = Timings(len(self._workers), self._transport.resolution)
        for number, (shard, workers) in enumerate(zip(self._shards, holders, strict=True)):
            shard.holders = workers
            for worker in workers:
                self._workers[worker].setups.setdefault(number, [])
        for worker in filter(self.is_gone, range(len(self._workers))):
            self._go_on_without(worker)

    @property
    def is_idle(self) -> bool:
        return not any(worker.sent for worker in self._workers)

    def author(self, shard: int) -> int:
        return self._shards[shard].author

    def is_gone(self, worker: int) -> bool:
        return self._workers[worker].gone is not None

    def has_worked(self, worker: int) -> None:
        self._tries.pop(worker, None)

    def send(self, outbox: Mapping[int, Request]) -> None:
        """Each of these shards must have answered its last message."""
        rounds = self._timings.rounds_for(outbox) if self._timings else {}
        for number, message in outbox.items():
            self.pending += self._shards[number].job is None
            self._shards[number].job = _Job(message, rounds.get(number))
        self.employ(outbox)

    def employ(self, workers: Iterable[int]) -> None:
        """Gives these workers their own shards' errands, and then any idle worker that of an overdue one."""
        for worker in workers:
            self._employ(worker, (worker,))
        if self._timings:
            self.due = math.inf
            for worker, record in enumerate(self._workers):
                self._employ(worker, record.setups)

    def take(self, worker: int, reply: Any) -> Answer | None:
        record = self._workers[worker]
        sent, record.sent = record.sent, None
        if sent is None:  # it has been given up on
            return None
        shard = self._shards[sent.shard]
        if self._timings:
            self._timings.returned(worker, self._transport.now())
        counts = sent.answers is not None and sent.answers is shard.job
        if isinstance(main := sent.message.main, LASTING):
            if not counts:
                self._check_setup(worker, sent, reply)
            _append(record.setups[sent.shard], main)
        if counts:
            self._accept(shard, worker, main, reply)
        elif shard.keeper == worker and sent.message.stateful:
            shard.keeper = None
        return Answer(sent.shard, worker, sent.message, reply, counts)

    def spoil(self, shard: int) -> int:
        """The shard's latest answer was malformed, so its state may be too. Returns who gave it."""
        self._shards[shard].state = None
        return self._shards[shard].author

    def lose(self, worker: int, reason: str) -> None:
        record = self._workers[worker]
        if record.gone:
            return
        record.sent = None
        for number, setup in record.setups.items():
            setup.clear()
            shard = self._shards[number]
            shard.keeper = None if shard.keeper == worker else shard.keeper
            if shard.job:
                shard.job.runners.discard(worker)
        if self._timings:
            self._timings.forget(worker)
        if self._tries[worker] < MAX_TRIES and self._transport.replace(worker):
            log.warning("Worker %d was lost: %s. A new one takes over its rows.", worker, reason)
            self._tries[worker] += 1
            self.restarts[worker] += 1
            return
        record.gone = f"Worker {worker} was lost: {reason}."
        if self._tries[worker] == MAX_TRIES:
            record.gone = (
                f"Worker {worker} was lost {MAX_TRIES + 1} times in a row: {reason}. "
                "Check its rows, and that its machine has the memory for them."
            )
        own = self._shards[worker]
        if own.job and isinstance(own.job.message, Locate):  # `replicate` will see whether the run can do without it
            own.job, self.pending = None, self.pending - 1
        else:
            self._go_on_without(worker)

    def _go_on_without(self, worker: int) -> None:
        record = self._workers[worker]
        if any(all(map(self.is_gone, self._shards[number].holders)) for number in record.setups):
            raise RunError(f"{record.gone}{' It was the last holder of some rows.' if self._timings else ''}")
        log.warning("%s The run goes on with the other holders of its rows.", record.gone)

    def _employ(self, worker: int, shards: Iterable[int]) -> None:
        record = self._workers[worker]
        if record.sent or record.gone:
            return
        for number in shards:
            shard = self._shards[number]
            needed = _basis(shard.setup, shard.job.message.main) if shard.job else shard.setup
            missed = _first_missed(record.setups[number], needed)
            if isinstance(missed, Read | Load):  # rows take too long to read when they are needed
                self._post(worker, number, missed, None)
                return
            if (job := shard.job) and (worker in job.runners or self._may_take(worker, job)):
                job.runners.add(worker)
                self._post(worker, number, missed or job.message, None if missed else job)
                return

    def _may_take(self, worker: int, job: _Job) -> bool:
        """Yes, unless another holder is at it and is expected soon."""
        if not (self._timings and job.runners):
            return True
        if any(self._workers[runner].sent is None for runner in job.runners):  # between two steps of its set-up
            self.due = self._transport.now()
            return False
        due = self._timings.deadline(job.runners, GRACE, slow=1 + GRACE)
        if due <= self._transport.now() + 1e-9:
            return True
        self.due = min(self.due, due)
        return False

    def _post(self, worker: int, number: int, message: Request, answers: _Job | None) -> None:
        shard = self._shards[number]
        self._workers[worker].sent = _Sent(number, message, answers)
        if not self._timings:
            self._transport.send(worker, message)
            return
        its_round = (answers and answers.round) or self._timings.rounds_for({worker: message})[worker]
        self._timings.sent(worker, its_round, self._transport.now())
        is_stale = shard.keeper != worker and message.stateful and not isinstance(message, LASTING)
        self._transport.send(worker, Errand(number, message, (shard.state or Handover()) if is_stale else None))

    def _accept(self, shard: _Shard, worker: int, message: Request, reply: object) -> None:
        shard.job, shard.author = None, worker
        self.pending -= 1
        if isinstance(message, LASTING):
            _append(shard.setup, message)
            shard.summary = _answer_in(reply) if isinstance(message, Read) else shard.summary
            shard.state, shard.keeper = None, worker
        elif isinstance(reply, Reply) and reply.handover is not None:
            shard.state, shard.keeper = reply.handover.after(shard.state), worker

    def _check_setup(self, worker: int, sent: _Sent, reply: object) -> None:
        """What one holder has accepted, the others must accept too."""
        shard = self._shards[sent.shard]
        outdated = not any(step is sent.message for step in shard.setup)  # a slow holder's first of two readings
        differs = isinstance(sent.message, Read) and _answer_in(reply) != shard.summary and not outdated
        if not (differs or isinstance(reply, Refusal)):
            return
        if self.restarts[worker]:
            if isinstance(reply, Refusal):
                raise RunError(f"Worker {worker} cannot be replaced: {reply.message}")
            raise RunError(f"The data has changed since the run began, so worker {worker} cannot be replaced.")
        cause = reply.message if isinstance(reply, Refusal) else "It finds other rows there than another holder does."
        raise InputError(
            f"With data.replicas, worker {worker} reads the rows of shard {sent.shard} too, so its node needs the same "
            f"files. {cause}"
        )


def _answer_in(reply: object) -> object:
    return reply.answer if isinstance(reply, Reply) else reply


def _basis(setup: list[Request], message: Request) -> list[Request]:
    """What a message needs of the set-up. A step of the set-up outdates its own kind, and those that build on it."""
    if not isinstance(message, LASTING):
        return setup
    return [step for step in setup if LASTING.index(type(step)) < LASTING.index(type(message))]


def _append(setup: list[Request], message: Request) -> None:
    setup[:] = [*_basis(setup, message), message]


def _first_missed(known: Sequence[Request], setup: Sequence[Request]) -> Request | None:
    return next((step for at, step in enumerate(setup) if at >= len(known) or known[at] is not step), None)
