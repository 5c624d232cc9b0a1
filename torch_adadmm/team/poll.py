"""One request to several workers, with others that ride along in the same message."""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence, Set
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

from torch_adadmm.team.request import Request, Worker


@dataclass(frozen=True)
class Together(Request):
    """Several requests in one message. All but the first must be stateless."""

    requests: tuple[Request, ...]

    stateful = False

    @property
    def main(self) -> Request:
        return self.requests[0]

    @property
    def kind(self) -> Hashable:
        return tuple(request.kind for request in self.requests)

    def answer(self, worker: Worker) -> tuple[Any, ...]:
        return tuple(request.answer(worker) for request in self.requests)

    def accepts(self, answer: object) -> bool:
        if not (isinstance(answer, tuple) and len(answer) == len(self.requests)):
            return False
        return all(request.accepts(part) for request, part in zip(self.requests, answer, strict=True))

    def inner_steps(self, answer: Any) -> int:
        return self.main.inner_steps(answer[0])


def is_same(one: Any, other: Any) -> bool:
    """Of two requests, or of their fields."""
    if one is other or type(one) is not type(other):
        return one is other
    if isinstance(one, Tensor):
        return one.device == other.device and torch.equal(one, other)
    if is_dataclass(one):
        return all(is_same(getattr(one, field.name), getattr(other, field.name)) for field in fields(one))
    return len(one) == len(other) and all(map(is_same, one, other)) if isinstance(one, tuple) else bool(one == other)


class Poll:
    """The synchronous barrier. A worker that still owes an earlier answer is asked as soon as it has given that."""

    def __init__(
        self, request: Request, asked: Collection[int], ahead: Sequence[Request] = (), spared: Set[int] = frozenset()
    ) -> None:
        """The requests `ahead` are expected to follow. They go along, to all but the `spared` workers."""
        self.request, self.asked, self._ahead, self._spared = request, set(asked), ahead, spared
        self.answers: dict[int, Any] = {}
        self.answers_ahead: list[tuple[Request, dict[int, Any]]] = [(each, {}) for each in ahead]
        self._together = Together((request, *ahead)) if ahead else request
        self._owing: set[int] = set()

    def begin(self, owing: Set[int]) -> Mapping[int, Request]:
        self._owing = set(owing)
        return {worker: self.message_for(worker) for worker in sorted(self.asked - owing)}

    def message_for(self, worker: int) -> Request:
        return self.request if worker in self._spared else self._together

    def take(self, worker: int, answer: Any) -> Mapping[int, Request]:
        if worker in self._owing:
            self._owing.remove(worker)
            self.take_late(worker, answer)
            return {worker: self.message_for(worker)} if worker in self.asked else {}
        self.record(worker, answer)
        return {}

    def record(self, worker: int, answer: Any) -> None:
        if self.message_for(worker) is not self.request:
            answer, *others = answer
            for (_, answers), other in zip(self.answers_ahead, others, strict=True):
                answers[worker] = other
        self.answers[worker] = answer

    def outstanding(self) -> set[int]:
        """Those who have the request, and have not answered it."""
        return self.asked - self._owing - self.answers.keys()

    def take_late(self, worker: int, answer: Any) -> None:
        """To an earlier request."""

    def is_met_by(self, answered: Set[int]) -> bool:
        """Whether these workers' answers will do, where they have come ahead."""
        return answered >= self.asked

    def deadline(self) -> float:
        return -math.inf if len(self.answers) == len(self.asked) else math.inf


WIRE_TYPES = (Together,)
