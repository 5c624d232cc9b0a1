"""The master's view of its workers."""

from collections.abc import Mapping
from typing import Any

from torch_adadmm.data import Schema
from torch_adadmm.errors import InputError, Interrupted, RunError
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.recovery import Recovery
from torch_adadmm.run.requests import Load, Refusal
from torch_adadmm.run.result import SparsePoint, WorkerReport
from torch_adadmm.transport.base import Lost, Transport

TICK = 0.2  # seconds between looks at the observer


class Cluster:
    """A transport that knows who is busy, replaces a worker that is lost, and turns other bad news into exceptions."""

    def __init__(self, transport: Transport, observer: Observer) -> None:
        self.workers, self.now, self.observer = transport.workers, transport.now, observer
        self.reports: list[WorkerReport] = []
        self.started = self.now()  # when the data was in memory
        self.iterations = self.solves = 0  # that have ended
        self.points: list[SparsePoint] = []  # the best of each solve, with those of an earlier attempt
        self.recovery = Recovery(transport)
        self.schema: Schema | None = None
        self._transport = transport
        self._unanswered: dict[int, object] = {}

    def load(self, request: Load) -> None:
        self.schema, self.reports = request.schema, self.ask(request)
        for worker, report in enumerate(self.reports):
            report.restarts = self.recovery.restarts[worker]
        if snapshot := self.observer.resumed():
            self.iterations, self.points = snapshot.iterations, list(snapshot.points)
        self.started = self.now()

    def column_name(self, column: int) -> str:
        return f'column "{self.schema.feature_names()[column]}"' if self.schema else f"column {column}"

    def send(self, outbox: Mapping[int, object]) -> None:
        for worker, message in outbox.items():
            self._unanswered[worker] = message
            if not self.recovery.is_replaying(worker):
                self._transport.send(worker, message)

    def receive(self, timeout: float) -> list[tuple[int, Any]]:
        if self.observer.interrupted():
            raise Interrupted
        events, replies = self._transport.receive(timeout), []
        lost = {worker: event.reason for worker, event in events if isinstance(event, Lost)}
        if lost and self.observer.interrupted():  # the signal that stops the run has reached a worker too
            raise Interrupted
        for worker, reply in events:
            if worker in lost:
                continue
            if self.recovery.is_replaying(worker):
                if isinstance(reply, Refusal):
                    raise RunError(f"Worker {worker} cannot be replaced: {reply.message}")
                self.recovery.receive(worker, reply)
                self._catch_up(worker)
            elif isinstance(reply, Refusal):
                raise InputError(reply.message)
            else:
                del self._unanswered[worker]
                replies.append((worker, reply))
        for worker, reason in lost.items():
            self.replace(worker, reason)
        return replies

    def replace(self, worker: int, reason: str) -> None:
        self.recovery.replace(worker, reason)
        self._catch_up(worker)

    def _catch_up(self, worker: int) -> None:
        """Once a new worker is set up, it gets the message that the old one never answered."""
        if (loaded := self.recovery.loaded.pop(worker, None)) and self.reports:
            self.reports[worker].pid, self.reports[worker].restarts = loaded.pid, self.recovery.restarts[worker]
        if worker in self._unanswered and not self.recovery.is_replaying(worker):
            self._transport.send(worker, self._unanswered[worker])

    def drain(self) -> None:
        while self._unanswered:
            self.receive(TICK)

    def ask(self, request: object) -> list[Any]:
        """Puts one request to all workers and waits for all. Replies to earlier messages are dropped."""
        self.drain()
        self.send(dict.fromkeys(range(self.workers), request))
        replies: dict[int, Any] = {}
        while self._unanswered:
            before = self.recovery.restarts.copy()
            replies.update(self.receive(TICK))
            # A worker that was lost after it answered has to do so again, since the request may build its state.
            self.send(dict.fromkeys((self.recovery.restarts - before).keys() - self._unanswered.keys(), request))
        answers = [replies[worker] for worker in range(self.workers)]
        self.recovery.remember(request, answers)
        return answers
