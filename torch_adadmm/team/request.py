"""The one way in which the master has a worker do something."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor

from torch_adadmm.objectives.base import LocalObjective


class Session(Protocol):
    """What a worker keeps from one request of a method to the next."""

    def answer(self, request: Any, objective: LocalObjective) -> Any: ...

    def end(self) -> None: ...

    def beside(self, objective: LocalObjective) -> LocalObjective:
        """The same fᵢ, for a request that must leave the session as it is."""


class Worker(Protocol):
    """What a request finds at a worker."""

    @property
    def host(self) -> Any:
        """It owns the data. Each kind of problem has its own kind, and sends only the requests that it can answer."""

    @property
    def objective(self) -> LocalObjective: ...

    @property
    def session(self) -> Session: ...

    def load(self, request: Any) -> Any: ...


class Request(ABC):
    """What a worker does, and how the answers of all add up. A kind is a dataclass, whose fields go over the wire."""

    stateful: ClassVar[bool] = True  # its answer may depend on earlier requests, or change the answers to later ones
    timed: ClassVar[bool] = False  # it is a part of the iteration, so its seconds count as the worker's busy time
    solves: ClassVar[bool] = False  # its answer goes to the master's device. That of the set-up goes to the host.
    is_update: ClassVar[bool] = False  # it counts as one of the worker's rounds

    @property
    def main(self) -> "Request":
        """Itself, unless it is a message of several. Then it is the first, whose traits count for all."""
        return self

    @property
    def kind(self) -> Hashable:
        """Requests of one kind take about equally long."""
        return type(self)

    @abstractmethod
    def answer(self, worker: Worker) -> Any: ...

    def accepts(self, answer: object) -> bool:
        """Whether an answer has the right form. A worker that sends another is replaced."""
        return True

    def total(self, answers: Sequence[Any]) -> Any:
        """Answers that do not add up stay a list, in the workers' order."""
        return list(answers)

    def inner_steps(self, answer: Any) -> int:
        """Of the local solver."""
        return int(self.is_update)


def fits(tensor: object, *shape: int) -> bool:
    return isinstance(tensor, Tensor) and tensor.shape == shape and tensor.dtype == torch.float64


def all_fit(answer: object, *shapes: tuple[int, ...]) -> bool:
    if not (isinstance(answer, tuple) and len(answer) == len(shapes)):
        return False
    return all(fits(part, *shape) for part, shape in zip(answer, shapes, strict=True))
