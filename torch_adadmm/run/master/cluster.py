"""The master's view of its workers. It addresses shards, and shard i is worker i's own."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from torch_adadmm.data import Schema
from torch_adadmm.errors import InputError, Interrupted
from torch_adadmm.linalg.moving import HOST, moved
from torch_adadmm.run.master.dispatch import Answer, Dispatcher
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.replies import Refusal, Reply
from torch_adadmm.run.requests import Load, Locate
from torch_adadmm.run.result import Snapshot, SparsePoint, WorkerReport
from torch_adadmm.run.settings import AdmmSettings
from torch_adadmm.run.worker.cores import take_idle_cores
from torch_adadmm.team.request import Request
from torch_adadmm.team.team import Inbox, Outbox, Team
from torch_adadmm.team.timings import Timings
from torch_adadmm.transport.base import Lost, Transport

LEAST_GRACE = 2.0  # seconds
TICK = 0.2  # seconds between looks at the observer
HAIR = 1e-9  # seconds, by which rounding may leave a clock short of a time that it was moved to


class _Pending:
    """Takes answers until none is due."""

    def __init__(self, dispatcher: Dispatcher, now: Callable[[], float]) -> None:
        self._dispatcher, self._now = dispatcher, now
        self.answers: list[tuple[float, int, Any]] = []  # each with its time and its shard

    def take(self, worker: int, answer: Any) -> Outbox:
        self.answers.append((self._now(), worker, answer))
        return {}

    def deadline(self) -> float:
        return math.inf if self._dispatcher.pending else -math.inf


class Cluster(Team):
    """Gets one answer to each request, whichever workers are late or lost, and turns other bad news into exceptions."""

    device = HOST  # the master's, for the present problem

    def __init__(self, transport: Transport, observer: Observer) -> None:
        self.workers, self.observer, self.has_links = transport.workers, observer, transport.has_links
        self.timings = Timings(transport.workers, transport.resolution)
        self.reports: list[WorkerReport] = []  # `rows` are those of the worker's own shard
        self.started = transport.now()  # when the data was in memory
        self.iterations = self.solves = 0  # that have ended
        self.points: list[SparsePoint] = []  # the best of each solve, with those of an earlier attempt
        self.schema: Schema | None = None
        self.resumed: Snapshot | None = None
        self.takeovers: dict[tuple[int, int], int] = {}  # how often a worker has answered for another's shard
        self._transport, self._dispatcher = transport, Dispatcher(transport)
        self._loaded: dict[int, WorkerReport] = {}  # what each worker last said of itself
        self._idle: Callable[[], None] | None = None
        self._counting, self._is_aside = True, False
        self._seconds_aside = 0.0
        self._created = self.now()
        self._held: deque[tuple[float, int, Any]] = deque()  # answers that came while the run's clock stood still

    def now(self) -> float:
        """The run's clock."""
        return self._transport.now() - self._seconds_aside

    def has_spent(self, seconds: float | None) -> bool:
        return self.observer.calls_time() or (seconds is not None and self._transport.now() - self.started >= seconds)

    def has_reached(self, limits: AdmmSettings) -> bool:
        """The limit on the iterations or that on the time, between two solves."""
        return self.iterations >= limits.max_iter or self.has_spent(limits.time_limit)

    def locate(self) -> list[str | None]:
        """Each worker's node, or None for one that is gone, as after an earlier job of a sweep has lost it."""
        self.send(dict.fromkeys(range(self.workers), Locate()))
        self.wait(inbox := _Pending(self._dispatcher, self.now))
        for worker in range(self.workers):  # one that is gone owes nothing
            self.timings.forget(worker)
        nodes = {worker: node for _, worker, node in inbox.answers}
        return list(map(nodes.get, range(self.workers)))

    def replicate(self, holders: Sequence[tuple[int, ...]]) -> None:
        """Before the shards are read. The workers must be Holders."""
        self._dispatcher.replicate(holders)
        self.takeovers = {(other, shard): 0 for shard, (_, *others) in enumerate(holders) for other in others}

    def load(self, request: Load) -> None:
        self.schema, reports = request.schema, self.ask(request)
        # Second holders get as long again as the start has taken. One that is later joins in when it can.
        deadline = self.now() + max(self.now() - self._created, LEAST_GRACE)
        while not self._dispatcher.is_idle and self.now() < deadline:
            self._receive(TICK)
        # Another holder may have answered for a shard, and then its report is of that holder's process.
        first_rank = reports[0].rank - self._dispatcher.author(0)
        self.reports = [replace(report, rank=first_rank + worker) for worker, report in enumerate(reports)]
        for worker in range(self.workers):
            self._update_report(worker)
        for worker in range(self.workers):  # reading says little of a worker's pace
            self.timings.forget(worker)
        if all(report.device != "cpu" for report in self.reports):
            take_idle_cores(self.workers)
        self.resumed = self.observer.resumed()
        if snapshot := self.resumed:
            self.iterations, self.points = snapshot.iterations, list(snapshot.points)
        self.started = self.now()

    def costs(self) -> dict[str, Any]:
        """The fields of a Report that tell what the run has taken so far."""
        seconds, tallies = self.now() - self.started, self.reports
        return {
            "rounds": sum(tally.updates for tally in tallies) / len(tallies),
            "solve_seconds": seconds,
            "proof_seconds": self._seconds_aside,
            "workers": tuple(replace(one, idle_seconds=max(0.0, seconds - one.busy_seconds)) for one in tallies),
        }

    def column_name(self, column: int) -> str:
        return f'column "{self.schema.feature_names()[column]}"' if self.schema else f"column {column}"

    def send(self, outbox: Outbox) -> None:
        if outbox:
            now = self.now()
            for shard, its_round in self.timings.rounds_for(outbox).items():
                self.timings.sent(shard, its_round, now)
            self._dispatcher.send(outbox)

    def wait(self, inbox: Inbox) -> None:
        """The one loop that carries requests and answers."""
        while (left := self._time_left(inbox)) > HAIR:
            if self._held and not self._dispatcher.pending:  # nothing can come sooner, so the clock may skip ahead
                self._seconds_aside -= max(0.0, min(left, self._held[0][0] - self.now()))
            if self._release(inbox):
                continue
            answers = self._receive(min(TICK, left, self._held[0][0] - self.now() if self._held else TICK))
            for answer in answers:
                shard, request, reply = answer.shard, answer.request, answer.reply
                if isinstance(reply, Reply) and request.accepts(reply.answer):
                    self.timings.returned(shard, self.now(), reply.busy_seconds)
                    self._tally(answer.worker, request, reply)
                    self.send(inbox.take(shard, moved(reply.answer, self.device if request.main.solves else HOST)))
                else:
                    self._replace(shard, "it sent a malformed update")
                    self.send({shard: request})
            if self._idle and not answers:
                self._idle()

    def _time_left(self, inbox: Inbox) -> float:
        """The clock is read first, so that a deadline which the inbox takes to lie ahead does not end the wait."""
        now = self.now()
        return inbox.deadline() - now

    def _release(self, inbox: Inbox) -> bool:
        """Hands over the held answers whose time has come."""
        now, count = self.now() + HAIR, len(self._held)
        while self._held and self._held[0][0] <= now:
            self.send(inbox.take(*self._held.popleft()[1:]))
        return len(self._held) < count

    @contextmanager
    def aside(self) -> Iterator[None]:
        """For work that the run is not to notice. Its clock stands still, and answers come when they would have."""
        began, held, idle = self.now(), self._held, self._idle
        self._held, self._idle, due = deque(), None, _Pending(self._dispatcher, self.now)
        try:
            self.wait(due)
            self._is_aside = True
            with self._uncounted():
                yield
        finally:
            self._held, self._idle = deque(sorted([*held, *due.answers], key=lambda each: each[0])), idle
            self._seconds_aside, self._is_aside = self._seconds_aside + self.now() - began, False

    def drain(self) -> None:
        self._held.clear()
        if self._dispatcher.pending:
            with self._uncounted():
                self.wait(_Pending(self._dispatcher, self.now))

    @contextmanager
    def calling_when_idle(self, idle: Callable[[], None]) -> Iterator[None]:
        """Whenever no worker has answered for a fraction of a second."""
        self._idle = idle
        try:
            yield
        finally:
            self._idle = None

    @contextmanager
    def _uncounted(self) -> Iterator[None]:
        """The answers meanwhile are no rounds of the run."""
        counting, self._counting = self._counting, False
        try:
            yield
        finally:
            self._counting = counting

    def _receive(self, timeout: float) -> list[Answer]:
        """The answers that count. It may return none before the timeout."""
        if self.observer.interrupted():
            raise Interrupted
        dispatcher, answers = self._dispatcher, []
        events = self._transport.receive(min(timeout, dispatcher.due - self._transport.now()))
        lost = {worker: event.reason for worker, event in events if isinstance(event, Lost)}
        if lost and self.observer.interrupted():  # the signal that stops the run has reached a worker too
            raise Interrupted
        for worker, reply in events:
            if worker not in lost and (answer := dispatcher.take(worker, reply)):
                self._note(answer)
                answers += [answer] * answer.counts
        for worker, reason in lost.items():
            self._lose(worker, reason)
        dispatcher.employ(worker for worker, _ in events)
        return answers

    def _replace(self, shard: int, reason: str) -> None:
        """Replaces the worker that gave the shard's latest answer."""
        worker = self._dispatcher.spoil(shard)
        self._lose(worker, reason)
        self._dispatcher.employ((worker,))

    def _tally(self, worker: int, request: Request, reply: Reply) -> None:
        if not request.main.timed or reply.answer is None:
            return
        if request.main.is_update:
            self._dispatcher.has_worked(worker)
        if self._counting and self.reports:
            self.reports[worker].updates += request.main.is_update
            self.reports[worker].inner_steps += request.inner_steps(reply.answer)

    def _note(self, answer: Answer) -> None:
        shard, worker, reply = answer.shard, answer.worker, answer.reply
        if isinstance(reply, Refusal) and answer.counts:
            raise InputError(reply.message)
        if not isinstance(reply, Reply):
            return
        if isinstance(reply.answer, WorkerReport):
            self._loaded[worker] = reply.answer
            self._update_report(worker)
        if not self.reports or self._is_aside:
            return
        seconds, timed = self.now() - self.started, answer.request.main.timed and reply.answer is not None
        if timed:
            self.reports[worker].busy_seconds += reply.busy_seconds
            self.observer.arrived(worker, seconds, reply.busy_seconds)
        if answer.counts and worker != shard:
            self.takeovers[worker, shard] += 1
            self.reports[shard].late += 1
            self.reports[worker].stepped_in += 1
            if timed:
                self.observer.stepped_in(worker, shard, seconds)

    def _lose(self, worker: int, reason: str) -> None:
        try:
            self._dispatcher.lose(worker, reason)
        finally:
            if self.reports:
                self.reports[worker].lost = self._dispatcher.is_gone(worker)

    def _update_report(self, worker: int) -> None:
        """A restart shows once the new process has its rows, and so together with its pid."""
        if self.reports:
            report, own = self.reports[worker], self._loaded.get(worker)
            if own:
                report.pid, report.device = own.pid, own.device
            report.restarts, report.lost = self._dispatcher.restarts[worker], self._dispatcher.is_gone(worker)
