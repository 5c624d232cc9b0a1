"""What the driver needs of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from torch_adadmm.certificates.certificate import Certificate
from torch_adadmm.methods.task import Task
from torch_adadmm.objectives.base import Evidence

Start = tuple[Tensor, Sequence[Evidence]]  # a point, and what the workers found there


class Monitor(Protocol):
    """The driver, as a method sees it."""

    def updated(self) -> None:
        """The master has updated the consensus."""

    def is_out_of_time(self) -> bool: ...

    def is_near_limit(self, iteration: int) -> bool:
        """Whether a limit may end the run soon after this update."""


@dataclass(frozen=True)
class Position:
    """How far the solve of a loss with a kink has got, where its best point does not tell."""

    point: Tensor
    tuning: float  # the barrier's weight, the stiffness of dual ascent's metric, or the sharpness of the smoothing
    multipliers: Mapping[int, Tensor] | None = None  # of each worker's rows, unless the point gives them


class Method(ABC):
    """A master that turns answers into requests. It reaches the workers through a `Team`, and does no I/O itself."""

    name: str  # as results and checkpoints store it

    @property
    @abstractmethod
    def ending(self) -> str | None:
        """converged or separable, or why it cannot be: rounding, stalled, outgrown or diverged. None until then."""

    @property
    @abstractmethod
    def iteration(self) -> int:
        """The master's updates, with those of earlier solves."""

    @property
    @abstractmethod
    def max_delay(self) -> int: ...

    @abstractmethod
    def start(self, starts: Sequence[Start], resumed: Position | None) -> None:
        """From the best of these. The first is the task's own, and the others are warm starts."""

    @abstractmethod
    def change_penalty(self, task: Task) -> None:
        """Goes on from its answer, to a task that differs in the penalty alone."""

    @abstractmethod
    def advance(self) -> None:
        """Works until the next update of the consensus, or until an ending."""

    def certify_latest(self) -> None:  # noqa: B027
        """A limit has ended the run. For a method whose certificates lag behind its updates."""

    @abstractmethod
    def take_certificates(self) -> list[tuple[int, Certificate]]:
        """Those since the last call, each with its iteration."""

    @abstractmethod
    def figures(self) -> dict[str, float]:
        """Of the latest update, by TensorBoard tag."""

    def position(self) -> Position | None:
        """For a checkpoint, if the best point is not all that it needs to go on."""
        return None

    @abstractmethod
    def advice(self, ending: str, column_name: Callable[[int], str]) -> str:
        """What a user can do about an ending that is not convergence."""
