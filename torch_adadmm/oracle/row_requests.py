"""What the master may ask of an fᵢ that is a sum over rows.

Each request is complete in itself, so a new worker can answer in an old one's place.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import chain
from typing import Any, cast

import torch
from torch import Tensor

from torch_adadmm.curvature.block_diagonal import BlockDiagonal
from torch_adadmm.linalg.factor import triangular_root
from torch_adadmm.objectives.base import add_planes, add_up, gathered, is_evidence
from torch_adadmm.objectives.linear import LinearObjective
from torch_adadmm.objectives.rows import Corrected, Costs, Expansion, RowObjective, Sample
from torch_adadmm.team.request import Request, Worker, all_fit, fits


@dataclass(frozen=True)
class Place:
    point: Tensor
    coordinates: Tensor | None  # the working set
    smoothing: float  # the barrier's weight, which rounds off a loss's kink
    size: int  # of the whole model


@dataclass(frozen=True)
class RowRequest(Request):
    place: Place

    stateful = False
    timed = True

    def answer(self, worker: Worker) -> Any:
        objective = cast(RowObjective, worker.session.beside(worker.objective))
        moved: dict[str, Any] = {
            name: v.to(objective.device) for name, v in vars(self).items() if isinstance(v, Tensor)
        }
        objective.hold(self.place.coordinates)
        objective.smooth(self.place.smoothing)
        return type(self)(**vars(self) | moved)._answer(objective, self.place.point.to(objective.device))

    @abstractmethod
    def _answer(self, objective: RowObjective, x: Tensor) -> Any: ...

    def total(self, answers: Sequence[Any]) -> Any:
        return add_up(answers)


@dataclass(frozen=True)
class Evaluate(RowRequest):
    """For the value and the tangent plane."""

    whole: bool  # the slope is along all coordinates, and not only those of the working set

    is_update = True

    def _answer(self, objective: RowObjective, x: Tensor) -> Sample:
        return objective.sample(x, self.whole)

    def accepts(self, answer: object) -> bool:
        size = self.place.size if self.whole else len(self.place.point)
        return isinstance(answer, Sample) and isinstance(answer.value, float) and is_evidence(answer.plane, size)

    def total(self, answers: Sequence[Sample]) -> Sample:
        return Sample(sum(answer.value for answer in answers), add_planes([answer.plane for answer in answers]))


@dataclass(frozen=True)
class EvaluateAll(RowRequest):
    """The place holds a point in each row. For `RowObjective.expansions`."""

    dampings: Tensor

    is_update = True

    def _answer(self, objective: RowObjective, x: Tensor) -> tuple[Tensor, ...]:
        return objective.expansions(x, self.dampings)

    def accepts(self, answer: object) -> bool:
        count, size = self.place.point.shape
        return all_fit(answer, (count,), (count,), (count,), (count, size), (count, size, size))

    def total(self, answers: Sequence[tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        return tuple(map(add_up, zip(*answers, strict=True)))


@dataclass(frozen=True)
class Probe(RowRequest):
    """For the values along a line."""

    direction: Tensor
    lengths: Tensor

    def _answer(self, objective: RowObjective, x: Tensor) -> Tensor:
        return objective.values(x, self.direction, self.lengths).nan_to_num_(math.inf, math.inf)

    def accepts(self, answer: object) -> bool:
        return fits(answer, len(self.lengths))


@dataclass(frozen=True)
class ProbeAll(RowRequest):
    """For the value at each row of the place. Only a loss with a kink needs it."""

    def _answer(self, objective: RowObjective, x: Tensor) -> Tensor:
        return cast(LinearObjective, objective).values_at(x).nan_to_num_(math.inf, math.inf)

    def accepts(self, answer: object) -> bool:
        return fits(answer, len(self.place.point))


@dataclass(frozen=True)
class EstimateCosts(RowRequest):
    def _answer(self, objective: RowObjective, x: Tensor) -> Costs:
        return objective.costs()

    def accepts(self, answer: object) -> bool:
        return isinstance(answer, Costs)

    def total(self, answers: Sequence[Costs]) -> list[Costs]:
        return list(answers)


@dataclass(frozen=True)
class FormHessian(RowRequest):
    damping: float
    boost: float

    def _answer(self, objective: RowObjective, x: Tensor) -> Tensor:
        return objective.hessian(x, self.damping, self.boost)

    def accepts(self, answer: object) -> bool:
        return fits(answer, len(self.place.point), len(self.place.point))


@dataclass(frozen=True)
class FormBlockDiagonal(RowRequest):
    damping: float
    block: Tensor | None

    def _answer(self, objective: RowObjective, x: Tensor) -> BlockDiagonal:
        return objective.block_diagonal(x, self.damping, self.block)

    def accepts(self, answer: object) -> bool:
        size = len(self.place.point)
        return isinstance(answer, BlockDiagonal) and fits(answer.squares, size) and fits(answer.border, size)

    def total(self, answers: Sequence[BlockDiagonal]) -> BlockDiagonal:
        return BlockDiagonal.total(answers)


@dataclass(frozen=True)
class Exact(RowRequest):
    """About the exact expansion along some places, once the dual-infeasible rows of some steps are pinned."""

    chosen: Tensor | None
    pins: tuple[Tensor, ...]

    def _expansion(self, objective: RowObjective, x: Tensor) -> Expansion:
        expansion = objective.expansion(x, self.chosen)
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

    def total(self, answers: Sequence[tuple[Tensor, Tensor, Tensor]]) -> tuple[Tensor, Tensor, Tensor]:
        slopes, sizes, matrices = map(gathered, zip(*answers, strict=True))
        matrix = triangular_root(matrices) if self.root else torch.stack(matrices).sum(0)
        return torch.stack(slopes).sum(0), torch.stack(sizes).sum(0), matrix


@dataclass(frozen=True)
class Correct(Exact):
    """For the plane beneath fᵢ whose slopes the step predicts."""

    step: Tensor  # along the chosen places
    end: Tensor
    shift: float

    def _answer(self, objective: RowObjective, x: Tensor) -> Corrected:
        return self._expansion(objective, x).corrected(self.step, self.end, self.shift)

    def accepts(self, answer: object) -> bool:
        return isinstance(answer, Corrected) and fits(answer.slope, self.place.size)

    def total(self, answers: Sequence[Corrected]) -> Corrected:
        names = (field.name for field in fields(Corrected) if field.name != "slope")
        sums = {name: sum(getattr(answer, name) for answer in answers) for name in names}
        return replace(answers[0], slope=torch.stack(gathered(answer.slope for answer in answers)).sum(0), **sums)


WIRE_TYPES = (
    *(Place, Evaluate, EvaluateAll, Probe, ProbeAll, EstimateCosts, FormHessian, FormBlockDiagonal, Expand, Correct),
    *(Sample, Costs, Corrected, BlockDiagonal),
)
