"""What a worker needs of its fᵢ. Vectors are float64, whatever the data's type."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_adadmm.curvature.metrics import Hessian
from torch_adadmm.linalg.factor import Inverse
from torch_adadmm.objectives.state import MultiplierState


@dataclass(frozen=True)
class Plane:
    """f at a point, and a plane beneath it: f(x) ≥ offset + slope·x for all x, if f is convex."""

    value: float
    offset: float
    slope: Tensor
    radius: Tensor | None = None  # by how much each entry of the slope may be off, if workers have left small ones out
    is_rough: bool = False  # its pass was in the data's own precision


@dataclass(frozen=True)
class Share:
    """Of the dual problem at a point θ: a worker's coefficients wᵢ, their predictions Aᵢwᵢ, and Aᵢᵀθ."""

    coef: Tensor
    predictions: Tensor
    slope: Tensor


Evidence = Plane | Share  # what a worker adds to a certificate


def is_evidence(answer: object, size: int) -> bool:
    """Whether what came over the wire is some, at a point of this size."""
    if isinstance(answer, Plane):
        vector, numbers = answer.slope, isinstance(answer.value, float) and isinstance(answer.offset, float)
    elif isinstance(answer, Share):
        parts = answer.coef, answer.slope
        is_pair = all(isinstance(part, Tensor) and part.ndim == 1 for part in parts) and len(parts[0]) == len(parts[1])
        vector, numbers = answer.predictions, is_pair
    else:
        return False
    return numbers and isinstance(vector, Tensor) and vector.shape == (size,) and vector.dtype == torch.float64


def add_up(answers: Sequence[Tensor]) -> Tensor:
    """Of one tensor from each worker. It may overwrite the first, so no worker may keep its own."""
    total = answers[0]
    for other in answers[1:]:
        total.add_(other)
    return total


def widened(slope: Tensor, radius: Tensor | None) -> Tensor:
    """The steepest that it may be. Where h is even in each coordinate, a bound from that holds for the true slope."""
    return slope if radius is None else slope + radius.copysign(slope)


def add_planes(planes: Sequence[Plane]) -> Plane:
    if len(planes) == 1:
        return Plane(planes[0].value, planes[0].offset, planes[0].slope)
    slope = planes[0].slope + planes[1].slope
    for plane in planes[2:]:
        slope += plane.slope
    return Plane(sum(plane.value for plane in planes), sum(plane.offset for plane in planes), slope)


@dataclass(frozen=True)
class Deferred:
    """A Hessian from two functions."""

    diagonal: Callable[[], Tensor]
    matrix: Callable[[], Tensor]


class LocalObjective(ABC):
    size: int
    device: torch.device
    quadratic = False
    exact_curvature = True  # if not, `curvature` is an estimate
    rank = 2**62  # no Hessian has a higher one
    precision = 2.0**-52  # of `evaluate`
    keeping = False  # the master saves its `multipliers`

    @abstractmethod
    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value and the gradient, both left on the device."""

    @abstractmethod
    def curvature(self, x: Tensor, memory: float) -> Hessian:
        """The Hessian, plus `memory` times the last one. It keeps the metric from vanishing."""

    def rough_evidence(self, x: Tensor) -> Evidence:
        """The evidence from a cheaper pass, if it has one."""
        return self.evidence(x)

    def true_curvature(self, x: Tensor, memory: float) -> Hessian:
        """The same without what a loss adds to keep long steps safe, where that makes a difference."""
        return self.curvature(x, memory)

    @abstractmethod
    def typical_curvature(self) -> Tensor:
        """A positive scale for each coordinate, of the size of the Hessian's diagonal."""

    @abstractmethod
    def evidence(self, x: Tensor) -> Evidence:
        """For the certificate at x, in full precision."""

    def restrict(self, coordinates: Tensor | None) -> None:
        """From now on x holds these coordinates, and the others are 0. The evidence still covers them all."""
        if coordinates is not None:
            raise NotImplementedError

    def twin(self) -> Self:
        """It shares the data, on all coordinates. What is asked of one does not change the other's answers."""
        twin = copy(self)
        twin.restrict(None)
        return twin

    def advance(self, x: Tensor) -> bool:
        """Called after each local solve. True if fᵢ is a smoothed function, and has just moved."""
        return False

    def multipliers(self) -> MultiplierState | None:
        """Of the rows of a smoothed loss, in single precision."""
        return None

    def save_state(self) -> object | None:
        """A copy of what it has learned from round to round, as one of `STATE_TYPES`. None if there is nothing."""
        return None

    def restore_state(self, state: object | None) -> None:  # noqa: B027
        """Goes on as the objective on the same rows that saved this would, whatever it has learned itself."""

    def low_rank_inverse(self, diagonal: Tensor) -> Inverse:
        """Applies (Hessian + diagonal)⁻¹ of a quadratic, through a matrix of the size of its rank."""
        raise NotImplementedError
