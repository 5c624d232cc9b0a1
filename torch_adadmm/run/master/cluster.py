"""The master's view of its workers. It addresses shards, and shard i is worker i's own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch_adadmm.data import Schema
from torch_adadmm.errors import InputError, Interrupted
from torch_adadmm.run.handover import Locate
from torch_adadmm.run.master.dispatch import Answer, Dispatcher
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.requests import Answered, Load, Refusal, Solved
from torch_adadmm.run.result import Snapshot, SparsePoint, WorkerReport
from torch_adadmm.transport.base import Lost, Transport

TICK = 0.2  # seconds between looks at the observer


class Cluster:
    """Gets one answer to each message, whichever workers are late or lost, and turns other bad news into exceptions."""

    def __init__(self, transport: Transport, observer: Observer) -> None:
        self.workers, self.now, self.observer = transport.workers, transport.now, observer
        self.reports: list[WorkerReport] = []  # `rows` are those of the worker's own shard
        self.started = self.now()  # when the data was in memory
        self.iterations = self.solves = 0  # that have ended
        self.points: list[SparsePoint] = []  # the best of each solve, with those of an earlier attempt
        self.schema: Schema | None = None
        self.resumed: Snapshot | None = None
        self.stand_ins: dict[tuple[int, int], int] = {}  # how often a worker has answered for another's shard
        self._transport, self._dispatcher = transport, Dispatcher(transport)
        self._loaded: dict[int, WorkerReport] = {}  # what each worker last said of itself

    def locate(self) -> list[str | None]:
        """Each worker's node, or None for one that is gone, as after an earlier job of a sweep has lost it."""
        self.send(dict.fromkeys(range(self.workers), Locate()))
        return list(map(self._collect().get, range(self.workers)))

    def replicate(self, holders: Sequence[tuple[int, ...]]) -> None:
        """Before the shards are read. The workers must be Holders."""
        self._dispatcher.replicate(holders)
        self.stand_ins = {(other, shard): 0 for shard, (_, *others) in enumerate(holders) for other in others}

    def load(self, request: Load) -> None:
        self.schema, reports = request.schema, self.ask(request)
        while not self._dispatcher.is_idle:  # second holders
            self.receive(TICK)
        # Another holder may have answered for a shard, and then its report is of that holder's process.
        first_rank = reports[0].rank - self._dispatcher.author(0)
        self.reports = [replace(report, rank=first_rank + worker) for worker, report in enumerate(reports)]
        for worker in range(self.workers):
            self._update_report(worker)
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
            "workers": tuple(replace(one, idle_seconds=max(0.0, seconds - one.busy_seconds)) for one in tallies),
        }

    def column_name(self, column: int) -> str:
        return f'column "{self.schema.feature_names()[column]}"' if self.schema else f"column {column}"

    def send(self, outbox: Mapping[int, object]) -> None:
        self._dispatcher.send(outbox)

    def receive(self, timeout: float) -> list[tuple[int, Any]]:
        """The answers that count, by shard. It may return none before the timeout."""
        if self.observer.interrupted():
            raise Interrupted
        dispatcher, replies = self._dispatcher, []
        events = self._transport.receive(min(timeout, dispatcher.due - self.now()))
        lost = {worker: event.reason for worker, event in events if isinstance(event, Lost)}
        if lost and self.observer.interrupted():  # the signal that stops the run has reached a worker too
            raise Interrupted
        for worker, reply in events:
            if worker not in lost and (answer := dispatcher.take(worker, reply)):
                self._note(answer)
                replies += [(answer.shard, answer.reply)] * answer.counts
        for worker, reason in lost.items():
            self._lose(worker, reason)
        dispatcher.employ(worker for worker, _ in events)
        return replies

    def replace(self, shard: int, reason: str) -> None:
        """Replaces the worker that gave the shard's latest answer."""
        worker = self._dispatcher.spoil(shard)
        self._lose(worker, reason)
        self._dispatcher.employ((worker,))

    def credit(self, shard: int, *, useful: bool) -> WorkerReport:
        """The tally of the worker that gave the shard's latest answer. After `useful` work, it may be replaced anew."""
        worker = self._dispatcher.author(shard)
        if useful:
            self._dispatcher.has_worked(worker)
        return self.reports[worker]

    def drain(self) -> None:
        while self._dispatcher.pending:
            self.receive(TICK)

    def ask(self, request: object) -> list[Any]:
        """Puts one request to all shards and waits for all. Replies to earlier messages are dropped."""
        self.drain()
        self.send(dict.fromkeys(range(self.workers), request))
        replies = self._collect()
        return [replies[shard] for shard in range(self.workers)]

    def _collect(self) -> dict[int, Any]:
        replies: dict[int, Any] = {}
        while self._dispatcher.pending:
            replies.update(self.receive(TICK))
        return replies

    def _note(self, answer: Answer) -> None:
        shard, worker, reply = answer.shard, answer.worker, answer.reply
        if isinstance(reply, Refusal) and answer.counts:
            raise InputError(reply.message)
        if isinstance(reply, WorkerReport):
            self._loaded[worker] = reply
            self._update_report(worker)
        if not self.reports:
            return
        seconds = self.now() - self.started
        if isinstance(reply, Answered | Solved):
            self.reports[worker].busy_seconds += reply.busy_seconds
            self.observer.arrived(worker, seconds, reply.busy_seconds)
        if answer.counts and worker != shard:
            self.stand_ins[worker, shard] += 1
            self.reports[shard].late += 1
            self.reports[worker].stepped_in += 1
            if isinstance(reply, Answered | Solved):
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
