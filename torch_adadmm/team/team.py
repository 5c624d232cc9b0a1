"""How a method reaches its workers. What it calls a worker is a shard: only `run` knows who answers for it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from torch_adadmm.team.poll import Poll, is_same
from torch_adadmm.team.request import Request
from torch_adadmm.team.timings import Timings

Outbox = Mapping[int, Request]


class Inbox(Protocol):
    """Takes answers as they come, and says when the wait is over."""

    def take(self, worker: int, answer: Any) -> Outbox:
        """Returns what is to be sent at once."""

    def deadline(self) -> float:
        """When to stop waiting, as things stand: −∞ is now, and ∞ is not before another answer has come."""


class Team(ABC):
    workers: int
    timings: Timings
    has_links: bool  # the bytes of a message cost time
    _ahead: Sequence[tuple[Request, dict[int, Any]]] = ()  # what came along with the latest poll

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

    def collect(self, poll: Poll) -> dict[int, Any]:
        """The answers by worker. It takes no round trip if they came along with those of the poll before."""
        for request, answers in self._ahead:
            if is_same(request, poll.request) and poll.is_met_by(answers.keys()):
                self._ahead = [each for each in self._ahead if each[0] is not request]
                return answers
        self._ahead = ()
        self.send(poll.begin(self.timings.owing()))
        self.wait(poll)
        self._ahead = poll.answers_ahead
        return poll.answers

    def gather(
        self, request: Request, workers: Sequence[int] | None = None, ahead: Sequence[Request] = ()
    ) -> list[Any]:
        """The answer of each of these workers, or of all. The requests `ahead` go along."""
        asked = range(self.workers) if workers is None else workers
        self.drain()
        answers = self.collect(Poll(request, asked, ahead))
        return [answers[worker] for worker in asked]

    def ask(self, request: Request, workers: Sequence[int] | None = None) -> Any:
        """The total of their answers."""
        return request.total(self.gather(request, workers))
