"""Σfᵢ, as the master sees it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from torch_adadmm.curvature.block_diagonal import BlockDiagonal
from torch_adadmm.objectives.base import Plane
from torch_adadmm.objectives.rows import Costs, Sample
from torch_adadmm.oracle.row_requests import EstimateCosts, Evaluate, FormBlockDiagonal, FormHessian, Place, Probe
from torch_adadmm.penalties.base import Penalty
from torch_adadmm.team.team import Team


@dataclass(frozen=True)
class Point:
    x: Tensor  # on the working set
    value: float
    gradient: Tensor
    plane: Plane | None  # along all coordinates, if that was asked for
    parts: Sequence[Sample] = ()  # each worker's, if some straggle
    losses: Sequence[float] = ()  # each worker's fᵢ
    _known: list[tuple[Penalty, float]] = field(default_factory=list, init=False)

    def cost(self, penalty: Penalty) -> float:
        """Its value here."""
        if not (self._known and self._known[0][0] is penalty):
            self._known[:] = [(penalty, penalty.value(self.x))]
        return self._known[0][1]


@dataclass(frozen=True)
class Oracle:
    team: Team
    size: int
    coordinates: Tensor | None = None
    smoothing: float = 0.0
    workers: Sequence[int] | None = None  # if not all

    def place(self, x: Tensor) -> Place:
        return Place(x, self.coordinates, self.smoothing, self.size)

    def restrict(self, v: Tensor) -> Tensor:
        return v if self.coordinates is None or len(v) != self.size else v[self.coordinates]

    def embed(self, x: Tensor) -> Tensor:
        """From the working set to all coordinates."""
        return x if self.coordinates is None else x.new_zeros(self.size).index_copy_(0, self.coordinates, x)

    def evaluate(self, x: Tensor, whole: bool) -> Point:
        whole = whole or self.coordinates is None
        return self.point(x, self.team.gather(Evaluate(self.place(x), whole), self.workers), whole)

    def point(self, x: Tensor, parts: Sequence[Sample], whole: bool) -> Point:
        total = Evaluate(self.place(x), whole).total(parts)
        plane, value = total.plane, total.value
        gradient = self.restrict(plane.slope)
        kept = parts if len(parts) == self.team.workers and self.team.timings.slow() else ()
        finite = math.isfinite(value + float(gradient.sum()))
        losses = [part.plane.value for part in parts]
        return Point(x, value if finite else math.inf, gradient, plane if whole else None, kept, losses)

    def known(self, x: Tensor, planes: Sequence[Plane]) -> Point:
        """From each worker's tangent there, without a round."""
        return self.point(x, [Sample(plane.value, plane) for plane in planes], True)

    def best_known(self, points: Sequence[tuple[Tensor, Sequence[Plane]]], penalty: Penalty) -> Point:
        """Of several such points, that of the least objective."""
        return min((self.known(x, planes) for x, planes in points), key=lambda at: at.value + penalty.value(at.x))

    def values(self, x: Tensor, direction: Tensor, lengths: Tensor) -> Tensor:
        values: Tensor = self.team.ask(Probe(self.place(x), direction, lengths), self.workers)
        return values

    def costs(self, x: Tensor) -> list[Costs]:
        return self.team.gather(EstimateCosts(self.place(x)), self.workers)

    def hessian(self, x: Tensor, damping: float, boost: float) -> Tensor:
        hessian: Tensor = self.team.ask(FormHessian(self.place(x), damping, boost), self.workers)
        return hessian

    def block_diagonal(self, x: Tensor, damping: float, block: Tensor | None) -> BlockDiagonal:
        found: BlockDiagonal = self.team.ask(FormBlockDiagonal(self.place(x), damping, block), self.workers)
        return found
