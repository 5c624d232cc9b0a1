"""The ranks of a user's script, which all make the same calls in the same order.

Rank 0 keeps a link to each other rank from one call to the next, so that a rank which ends between two calls is missed
at once. A failure closes the links, and the next call makes new ones. torch's default group is never touched.
"""

import atexit
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch_adadmm.transport.base import Handler, Lost
from torch_adadmm.transport.distributed.rendezvous import RankPeer, join_master, open_store, time_to_join
from torch_adadmm.transport.environment import world_size
from torch_adadmm.transport.wire.hub import Hub
from torch_adadmm.transport.wire.link import LONGEST_WAIT, LinkError, Silence
from torch_adadmm.transport.wire.options import LinkOptions
from torch_adadmm.transport.wire.service import Service

log = logging.getLogger(__name__)

JOB = -1  # those of the command line count from 0
REMINDER_SECONDS = 60.0
_BAD_INPUT, _BROKEN = "bad input: ", "broken: "


@dataclass(frozen=True)
class Collect:
    """The answer is the rank's value."""


@dataclass(frozen=True)
class Outcome:
    value: Any


WIRE_TYPES = (Collect, Outcome)


class Failure(Exception):
    """Why a call ends, in the same words on every rank."""

    def __init__(self, text: str, *, bad_input: bool = False) -> None:
        super().__init__(text)
        self.bad_input = bad_input

    def word(self) -> str:
        return f"{_BAD_INPUT if self.bad_input else _BROKEN}{self}"

    @classmethod
    def of_word(cls, word: str) -> "Failure | None":
        for mark in (_BAD_INPUT, _BROKEN):
            if word.startswith(mark):
                return cls(word.removeprefix(mark), bad_input=mark == _BAD_INPUT)
        return None

    @classmethod
    def of_loss(cls, rank: int, lost: Lost) -> "Failure":
        return cls.of_word(lost.reason.removeprefix("it ")) or cls(f"Rank {rank} was lost: {lost.reason}.")


class Leader:
    """Rank 0."""

    def __init__(self, options: LinkOptions) -> None:
        if others := range(1, world_size()):
            open_store()
        peers = [RankPeer(rank, JOB, time_to_join(options.timeout)) for rank in others]
        self.hub, self._timeout = Hub(peers, options), options.timeout
        self.use_backend = self.hub.use_backend

    def exchange(self, value: Any, deal: Callable[[list[Any]], Sequence[Any]], *, opening: bool = False) -> Any:
        """`deal` makes a value for each rank from the values of all. The `opening` of a call waits less long."""
        values = self._ask([Collect()] * self.hub.workers, self._timeout if opening else LONGEST_WAIT)
        own, *others = deal([value, *values])
        self.tell(others)
        return own

    def tell(self, values: Sequence[Any]) -> None:
        self._ask([Outcome(value) for value in values], LONGEST_WAIT)

    def fail(self, failure: Failure) -> Failure:
        self.hub.close(failure.word())
        return failure

    def _ask(self, messages: Sequence[Any], timeout: float) -> list[Any]:
        for other, message in enumerate(messages):
            self.hub.send(other, message)
        replies: dict[int, Any] = {}
        deadline = time.monotonic() + timeout
        while len(replies) < len(messages):
            arrived = self.hub.receive(min(REMINDER_SECONDS, deadline - time.monotonic()))
            for other, reply in arrived:
                if isinstance(reply, Lost):
                    raise Failure.of_loss(other + 1, reply)
                replies[other] = reply
            if not arrived:
                late = 1 + min(set(range(len(messages))) - replies.keys())
                if time.monotonic() >= deadline:
                    raise _absence(late, timeout)
                log.warning("Rank 0 is waiting for rank %d. Every rank must make the same call.", late)
        return [replies[other] for other in range(len(messages))]


class Follower:
    """Any other rank. Its methods raise LinkError once rank 0 has stopped or is lost, and `fail` then says why."""

    def __init__(self, rank: int, options: LinkOptions) -> None:
        self._timeout = options.timeout
        try:
            self._service = Service(join_master(rank, JOB, options.timeout), rank, options)
        except LinkError as error:
            raise Failure(f"Rank 0 {error}. Every rank must make the same call.") from None
        self.clock, self.use_backend = self._service.clock, self._service.use_backend
        self._service.start()
        self._announced = False
        atexit.register(self._service.close)

    def exchange(self, value: Any, deal: object, *, opening: bool = False) -> Any:
        if not self._announced:
            self._service.announce()
            self._announced = True
        try:
            self._service.receive(self._timeout if opening else LONGEST_WAIT)
        except Silence:
            raise _absence(0, self._timeout) from None
        self._service.reply(value)
        return self.serve(_out_of_step)

    def serve(self, handler: Handler) -> Any:
        """Answers rank 0 until it tells the outcome."""
        while not isinstance(message := self._service.receive(), Outcome):
            self._service.reply(handler(message))
        self._service.reply(None)
        return message.value

    def fail(self, failure: Failure | None) -> Failure:
        """Returns the failure that rank 0 met first. If this rank left before that, torchrun would end the others."""
        service = self._service
        try:
            service.report(failure.word() if failure else "lost its link")
        finally:
            service.close()
            atexit.unregister(service.close)
        lost = f"Rank 0 was lost: it {service.fault}." if service.fault else "Rank 0 has ended without this call."
        return Failure.of_word(service.last_word) or failure or Failure(lost)


def _absence(rank: int, seconds: float) -> Failure:
    return Failure(f"Rank {rank} did not make this call within {seconds:g} seconds. Every rank must make it.")


def _out_of_step(message: object) -> None:
    raise RuntimeError("the ranks are out of step")
