"""The master's view of its workers."""

from collections.abc import Mapping
from typing import Any

from torch_adadmm.errors import InputError, Interrupted, RunError
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.requests import Load, Refusal
from torch_adadmm.run.result import WorkerReport
from torch_adadmm.transport.base import Lost, Transport

TICK = 0.2  # seconds between looks at the observer


class Cluster:
    """A transport that knows who is busy, and turns bad news into exceptions."""

    def __init__(self, transport: Transport, observer: Observer) -> None:
        self.workers, self.now, self.observer = transport.workers, transport.now, observer
        self.reports: list[WorkerReport] = []
        self.started = self.now()  # when the data was in memory
        self.iterations = 0  # of the solves that have ended
        self._transport = transport
        self._busy: set[int] = set()

    def load(self, request: Load) -> None:
        self.reports = self.ask(request)
        self.started = self.now()

    def send(self, outbox: Mapping[int, object]) -> None:
        for worker, message in outbox.items():
            self._busy.add(worker)
            self._transport.send(worker, message)

    def receive(self, timeout: float) -> list[tuple[int, Any]]:
        if self.observer.interrupted():
            raise Interrupted
        replies = self._transport.receive(timeout)
        for worker, reply in replies:
            self._busy.discard(worker)
            if isinstance(reply, Lost):
                raise RunError(f"Worker {worker} was lost: {reply.reason}.")
            if isinstance(reply, Refusal):
                raise InputError(reply.message)
        return replies

    def drain(self) -> None:
        while self._busy:
            self.receive(TICK)

    def ask(self, request: object) -> list[Any]:
        """Puts one request to all workers and waits for all. Replies to earlier messages are dropped."""
        self.drain()
        self.send(dict.fromkeys(range(self.workers), request))
        answers: dict[int, Any] = {}
        while self._busy:
            answers.update(self.receive(TICK))
        return [answers[worker] for worker in range(self.workers)]
