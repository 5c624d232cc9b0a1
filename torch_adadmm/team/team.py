"""How a method reaches its workers. What it calls a worker is a shard: only `run` knows who answers for it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from torch_adadmm.team.request import Request
from torch_adadmm.team.timings import Timings

Outbox = Mapping[int, Request]


class Inbox(Protocol):
    """Takes answers as they come, and says when the wait is over."""

    def take(self, worker: int, answer: Any) -> Outbox:
        """Returns what is to be sent at once."""

    def deadline(self) -> float:
        """When to stop waiting, as things stand: −∞ is now, and ∞ is not before another answer has come."""


class AllAnswers:
    """The synchronous barrier."""

    def __init__(self, count: int) -> None:
        self._count = count
        self.answers: dict[int, Any] = {}

    def take(self, worker: int, answer: Any) -> Outbox:
        self.answers[worker] = answer
        return {}

    def deadline(self) -> float:
        return -math.inf if len(self.answers) == self._count else math.inf


class Team(ABC):
    workers: int
    timings: Timings
    has_links: bool  # the bytes of a message cost time

    @abstractmethod
    def now(self) -> float: ...

    @abstractmethod
    def send(self, outbox: Outbox) -> None:
        """Each of these workers must have answered its last request."""

    @abstractmethod
    def wait(self, inbox: Inbox) -> None:
        """Hands each answer to the inbox, until its deadline."""

    @abstractmethod
    def drain(self) -> None:
        """Waits for the answers that are still due, and drops them."""

    def gather(self, request: Request, workers: Sequence[int] | None = None) -> list[Any]:
        """The answer of each of these workers, or of all."""
        asked = range(self.workers) if workers is None else workers
        inbox = AllAnswers(len(asked))
        self.drain()
        self.send(dict.fromkeys(asked, request))
        self.wait(inbox)
        return [inbox.answers[worker] for worker in asked]

    def ask(self, request: Request, workers: Sequence[int] | None = None) -> Any:
        """The total of their answers."""
        return request.total(self.gather(request, workers))
