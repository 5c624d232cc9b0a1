"""Brings a new worker to the state of the one that it replaces."""

import logging
from collections import Counter, deque
from typing import Any

from torch_adadmm.errors import RunError
from torch_adadmm.run.requests import LASTING, Load, Read
from torch_adadmm.run.result import WorkerReport
from torch_adadmm.transport.base import Transport

log = logging.getLogger(__name__)

MAX_TRIES = 3  # replacements of one worker in a row, with no useful work between them


class Recovery:
    """It replays the set-up to the new worker, and holds back other messages for it until that is done."""

    def __init__(self, transport: Transport) -> None:
        self.restarts: Counter[int] = Counter()
        self.loaded: dict[int, WorkerReport] = {}  # what the new workers said of themselves
        self._transport = transport
        self._setup: dict[type, tuple[object, list[Any] | None]] = {}  # requests, and the answers that must recur
        self._replays: dict[int, deque[tuple[object, list[Any] | None]]] = {}
        self._tries: Counter[int] = Counter()

    def remember(self, request: object, answers: list[Any]) -> None:
        if isinstance(request, LASTING):
            self._setup.pop(type(request), None)
            self._setup[type(request)] = request, answers if isinstance(request, Read) else None

    def has_worked(self, worker: int) -> None:
        self._tries.pop(worker, None)

    def is_replaying(self, worker: int) -> bool:
        return worker in self._replays

    def replace(self, worker: int, reason: str) -> None:
        if self._tries[worker] == MAX_TRIES:
            raise RunError(
                f"Worker {worker} was lost {MAX_TRIES + 1} times in a row: {reason}. "
                "Check its rows, and that its machine has the memory for them."
            )
        if not self._transport.replace(worker):
            raise RunError(f"Worker {worker} was lost: {reason}.")
        log.warning("Worker %d was lost: %s. A new one takes over its rows.", worker, reason)
        self._tries[worker] += 1
        self.restarts[worker] += 1
        self._replays[worker] = deque(self._setup.values())
        self._send_next(worker)

    def receive(self, worker: int, reply: Any) -> None:
        request, answers = self._replays[worker].popleft()
        if answers is not None and reply != answers[worker]:
            raise RunError(f"The data has changed since the run began, so worker {worker} cannot be replaced.")
        if isinstance(request, Load):
            self.loaded[worker] = reply
        self._send_next(worker)

    def _send_next(self, worker: int) -> None:
        if self._replays[worker]:
            self._transport.send(worker, self._replays[worker][0][0])
        else:
            del self._replays[worker]
