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

from torch_adadmm import work
from torch_adadmm.curvature.block_diagonal import BlockDiagonal
from torch_adadmm.linalg.factor import triangular_root
from torch_adadmm.linalg.rates import Rates
from torch_adadmm.linalg.symmetric import Symmetric
from torch_adadmm.objectives.base import add_planes, add_up, is_evidence
from torch_adadmm.objectives.linear import LinearObjective
from torch_adadmm.objectives.rows import Corrected, Costs, Expansion, RowObjective, Sample
from torch_adadmm.team.request import Request, Worker, all_fit, fits

PACKED_FROM = 64  # variables. A smaller matrix crosses a link sooner than it is packed.


@dataclass(frozen=True)
class Place:
    point: Tensor
    coordinates: Tensor | None  # the working set
    smoothing: float  # the barrier's weight, which rounds off a loss's kink
    size: int  # of the whole model
    packed: bool = False  # symmetric matrices travel as halves
    negligible: float = 0.0  # a smaller entry of a worker's slope outside the working set travels as 0
    rough: bool = False  # passes may multiply in the data's own precision. Their planes then prove nothing.

    def filtered(self, slope: Tensor, coordinates: Tensor | None) -> Tensor:
        """The KKT filter of Li and others' parameter server (OSDI 2014). `coordinates` are on the slope's device."""
        if not self.negligible or coordinates is None:
            return slope
        work.charge(work.vectors(3, len(slope)))
        return slope.masked_fill((slope.abs() <= self.negligible).index_fill_(0, coordinates, False), 0)

    def radius(self, slopes: Sequence[Tensor]) -> Tensor | None:
        """By how much the sum of such slopes may be off."""
        if not self.negligible or self.coordinates is None:
            return None
        missing = sum((slope == 0).to(torch.int32) for slope in slopes)
        return cast(Tensor, missing).double().mul_(self.negligible).index_fill_(0, self.coordinates, 0)

    def pack(self, matrix: Tensor, bits: int = 64) -> Tensor | Symmetric:
        return Symmetric.of(matrix, bits) if self.packed and len(matrix) >= PACKED_FROM else matrix


def _is_matrix(answer: object, size: int) -> bool:
    return answer.has_size(size) if isinstance(answer, Symmetric) else fits(answer, size, size)


def _add_matrices(answers: Sequence[Any]) -> Tensor:
    return Symmetric.total(answers) if isinstance(answers[0], Symmetric) else add_up(answers)


@dataclass(frozen=True)
class RowRequest(Request):
    place: Place

    stateful = False
    timed = solves = True

    def answer(self, worker: Worker) -> Any:
        objective = cast(RowObjective, worker.session.beside(worker.objective))
        moved: dict[str, Any] = {
            name: v.to(objective.device) for name, v in vars(self).items() if isinstance(v, Tensor)
        }
        objective.hold(self.place.coordinates)
        objective.smooth(self.place.smoothing)
        objective.precise = not self.place.rough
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
        found = objective.sample(x, self.whole)
        if not (self.whole and self.place.negligible):
            return found
        slope = self.place.filtered(found.plane.slope, objective.coordinates)
        return Sample(found.value, replace(found.plane, slope=slope))

    def accepts(self, answer: object) -> bool:
        size = self.place.size if self.whole else len(self.place.point)
        return isinstance(answer, Sample) and isinstance(answer.value, float) and is_evidence(answer.plane, size)

    def total(self, answers: Sequence[Sample]) -> Sample:
        planes = [answer.plane for answer in answers]
        plane = add_planes(planes)
        if self.whole and self.place.negligible:
            plane = replace(plane, radius=self.place.radius([each.slope for each in planes]))
        return Sample(sum(answer.value for answer in answers), plane)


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
    bits: int = 64  # of each entry, if it is packed
    taken: float = 1.0

    def _answer(self, objective: RowObjective, x: Tensor) -> Tensor | Symmetric:
        return self.place.pack(objective.hessian(x, self.damping, self.boost, self.taken), self.bits)

    def accepts(self, answer: object) -> bool:
        return _is_matrix(answer, len(self.place.point))

    def total(self, answers: Sequence[Tensor | Symmetric]) -> Tensor:
        return _add_matrices(answers)


@dataclass(frozen=True)
class FormBlockDiagonal(RowRequest):
    """The answer is a BlockDiagonal without its block, and that block."""

    damping: float
    block: Tensor | None
    single: bool = False

    def _answer(self, objective: RowObjective, x: Tensor) -> tuple[BlockDiagonal, Tensor | Symmetric | None]:
        found = objective.block_diagonal(x, self.damping, self.block)
        if found.gram is None:
            return found, None
        return replace(found, gram=None), self.place.pack(found.gram, 32 if self.single else 64)

    def accepts(self, answer: object) -> bool:
        if not (isinstance(answer, tuple) and len(answer) == 2 and isinstance(found := answer[0], BlockDiagonal)):
            return False
        size, block = len(self.place.point), self.block
        has_block = answer[1] is None if block is None else _is_matrix(answer[1], len(block) + bool(found.intercepts))
        return has_block and fits(found.squares, size) and fits(found.border, size)

    def total(self, answers: Sequence[tuple[BlockDiagonal, Any]]) -> BlockDiagonal:
        parts, grams = zip(*answers, strict=True)
        return replace(BlockDiagonal.total(parts), gram=None if self.block is None else _add_matrices(grams))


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

    def _answer(self, objective: RowObjective, x: Tensor) -> tuple[Tensor, Tensor, Tensor | Symmetric]:
        expansion, size = self._expansion(objective, x), self._size
        matrix: Tensor | Symmetric
        if self.root:
            matrix = triangular_root(chain([x.new_zeros(size, size)], expansion.roots()))
        else:
            matrix = self.place.pack(expansion.gram())
        return expansion.slope(), expansion.slope_sizes(), matrix

    def accepts(self, answer: object) -> bool:
        if not (isinstance(answer, tuple) and all_fit(answer[:-1], (self._size,), (self._size,))):
            return False
        return fits(answer[-1], self._size, self._size) if self.root else _is_matrix(answer[-1], self._size)

    def total(self, answers: Sequence[tuple[Tensor, Tensor, Any]]) -> tuple[Tensor, Tensor, Tensor]:
        slopes, sizes, matrices = zip(*answers, strict=True)
        matrix = triangular_root(matrices) if self.root else _add_matrices(matrices)
        return torch.stack(slopes).sum(0), torch.stack(sizes).sum(0), matrix


@dataclass(frozen=True)
class Correct(Exact):
    """For the plane beneath fᵢ whose slopes the step predicts."""

    step: Tensor  # along the chosen places
    end: Tensor
    shift: float

    def _answer(self, objective: RowObjective, x: Tensor) -> Corrected:
        found = self._expansion(objective, x).corrected(self.step, self.end, self.shift)
        return replace(found, slope=self.place.filtered(found.slope, objective.coordinates))

    def accepts(self, answer: object) -> bool:
        return isinstance(answer, Corrected) and fits(answer.slope, self.place.size)

    def total(self, answers: Sequence[Corrected]) -> Corrected:
        names = (field.name for field in fields(Corrected) if field.name not in ("slope", "radius"))
        sums = {name: sum(getattr(answer, name) for answer in answers) for name in names}
        slopes = [answer.slope for answer in answers]
        return Corrected(slope=torch.stack(slopes).sum(0), radius=self.place.radius(slopes), **sums)


WIRE_TYPES = (
    *(Place, Evaluate, EvaluateAll, Probe, ProbeAll, EstimateCosts, FormHessian, FormBlockDiagonal, Expand, Correct),
    *(Sample, Costs, Rates, Corrected, BlockDiagonal, Symmetric),
)
