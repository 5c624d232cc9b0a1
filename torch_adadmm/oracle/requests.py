"""What the master asks. Each request is complete in itself, so a new worker can answer in an old one's place."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import chain
from typing import Any, cast

import torch
from torch import Tensor

from torch_adadmm.curvature.block_diagonal import BlockDiagonal
from torch_adadmm.linalg.factor import triangular_root
from torch_adadmm.objectives.base import Plane
from torch_adadmm.objectives.linear import LinearObjective
from torch_adadmm.objectives.rows import Corrected, Costs, Expansion, RowObjective, Sample


@dataclass(frozen=True)
class Place:
    point: Tensor
    coordinates: Tensor | None  # the working set
    smoothing: float
    size: int  # of the whole model


@dataclass(frozen=True)
class Request(ABC):
    place: Place

    def answer(self, objective: RowObjective) -> Any:
        moved: dict[str, Any] = {
            name: v.to(objective.device) for name, v in vars(self).items() if isinstance(v, Tensor)
        }
        objective.hold(self.place.coordinates)
        objective.smooth(self.place.smoothing)
        return type(self)(**vars(self) | moved)._answer(objective, self.place.point.to(objective.device))

    @abstractmethod
    def _answer(self, objective: RowObjective, x: Tensor) -> Any: ...

    @abstractmethod
    def accepts(self, answer: object) -> bool:
        """Whether an answer has the right form."""


def fits(tensor: object, *shape: int) -> bool:
    return isinstance(tensor, Tensor) and tensor.shape == shape and tensor.dtype == torch.float64


def all_fit(answer: object, *shapes: tuple[int, ...]) -> bool:
    whole = isinstance(answer, tuple) and len(answer) == len(shapes)
    return whole and all(fits(part, *shape) for part, shape in zip(cast(Any, answer), shapes, strict=True))


@dataclass(frozen=True)
class Pass(Request):
    """It counts as a worker's update."""


@dataclass(frozen=True)
class Evaluate(Pass):
    whole: bool

    def _answer(self, objective: RowObjective, x: Tensor) -> Sample:
        return objective.sample(x, self.whole)

    def accepts(self, answer: object) -> bool:
        size = self.place.size if self.whole else len(self.place.point)
        return isinstance(answer, Sample) and isinstance(answer.plane, Plane) and fits(answer.plane.slope, size)


@dataclass(frozen=True)
class EvaluateAll(Pass):
    """The place holds a point in each row. For `RowObjective.expansions`."""

    dampings: Tensor

    def _answer(self, objective: RowObjective, x: Tensor) -> tuple[Tensor, ...]:
        return objective.expansions(x, self.dampings)

    def accepts(self, answer: object) -> bool:
        count, size = self.place.point.shape
        return all_fit(answer, (count,), (count,), (count,), (count, size), (count, size, size))


@dataclass(frozen=True)
class Probe(Request):
    """For the values along a line."""

    direction: Tensor
    lengths: Tensor

    def _answer(self, objective: RowObjective, x: Tensor) -> Tensor:
        return objective.values(x, self.direction, self.lengths).nan_to_num_(math.inf, math.inf)

    def accepts(self, answer: object) -> bool:
        return fits(answer, len(self.lengths))


@dataclass(frozen=True)
class ProbeAll(Request):
    """For the value at each row of the place."""

    def _answer(self, objective: RowObjective, x: Tensor) -> Tensor:
        assert isinstance(objective, LinearObjective)  # the others have no kinks
        return objective.values_at(x).nan_to_num_(math.inf, math.inf)

    def accepts(self, answer: object) -> bool:
        return fits(answer, len(self.place.point))


@dataclass(frozen=True)
class Price(Request):
    def _answer(self, objective: RowObjective, x: Tensor) -> Costs:
        return objective.costs()

    def accepts(self, answer: object) -> bool:
        return isinstance(answer, Costs)


@dataclass(frozen=True)
class FormHessian(Request):
    damping: float
    boost: float

    def _answer(self, objective: RowObjective, x: Tensor) -> Tensor:
        return objective.hessian(x, self.damping, self.boost)

    def accepts(self, answer: object) -> bool:
        return fits(answer, len(self.place.point), len(self.place.point))


@dataclass(frozen=True)
class FormBlockDiagonal(Request):
    damping: float
    block: Tensor | None

    def _answer(self, objective: RowObjective, x: Tensor) -> BlockDiagonal:
        return objective.block_diagonal(x, self.damping, self.block)

    def accepts(self, answer: object) -> bool:
        return isinstance(answer, BlockDiagonal) and fits(answer.squares, len(self.place.point))


@dataclass(frozen=True)
class Exact(Request):
    """About the exact expansion along some places, once the strays of some steps are pinned."""

    damping: float
    chosen: Tensor | None
    pins: tuple[Tensor, ...]

    def _expansion(self, objective: RowObjective, x: Tensor) -> Expansion:
        expansion = objective.expansion(x, self.damping, self.chosen)
        for step in self.pins:
            expansion.pin(step.to(x))
        return expansion

    @property
    def _size(self) -> int:
        return len(self.place.point if self.chosen is None else self.chosen)


@dataclass(frozen=True)
class Expand(Exact):
    """For the slope, the sizes of its terms, and the Hessian or its triangular root."""

    root: bool

    def _answer(self, objective: RowObjective, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        expansion, size = self._expansion(objective, x), self._size
        matrix = triangular_root(chain([x.new_zeros(size, size)], expansion.roots())) if self.root else expansion.gram()
        return expansion.slope(), expansion.slope_sizes(), matrix

    def accepts(self, answer: object) -> bool:
        return all_fit(answer, (self._size,), (self._size,), (self._size, self._size))


@dataclass(frozen=True)
class Correct(Exact):
    step: Tensor  # along the chosen places
    end: Tensor
    shift: float

    def _answer(self, objective: RowObjective, x: Tensor) -> Corrected:
        return self._expansion(objective, x).corrected(self.step, self.end, self.shift)

    def accepts(self, answer: object) -> bool:
        return isinstance(answer, Corrected) and fits(answer.slope, self.place.size)


WIRE_TYPES = (
    *(Place, Evaluate, EvaluateAll, Probe, ProbeAll, Price, FormHessian, FormBlockDiagonal, Expand, Correct),
    *(Sample, Costs, Corrected, BlockDiagonal),
)
