"""Σfᵢ, as the master sees it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

from torch import Tensor

from torch_adadmm.curvature.block_diagonal import BlockDiagonal
from torch_adadmm.objectives.base import Plane
from torch_adadmm.objectives.rows import Costs, Sample
from torch_adadmm.oracle.row_requests import EstimateCosts, Evaluate, FormBlockDiagonal, FormHessian, Place, Probe
from torch_adadmm.penalties.base import Penalty
from torch_adadmm.team.poll import Poll
from torch_adadmm.team.request import Request
from torch_adadmm.team.team import Team

Ahead = Sequence[Request]  # requests that are expected to follow, and go along in the same message
# The workers that a Hessian is from: all, enough for the last steps of a fit too, or enough only until those.
Coverage = Literal["all", "enough", "for_now"]


@dataclass(frozen=True)
class Point:
    x: Tensor  # on the working set
    value: float
    gradient: Tensor
    plane: Plane | None  # along all coordinates, if that was asked for
    losses: Sequence[float] = ()  # each worker's fᵢ
    is_estimate: bool = False  # some workers have not evaluated it, so it proves nothing
    is_rough: bool = False  # nor does it if the passes were not in double precision
    _known: list[tuple[Penalty, float]] = field(default_factory=list, init=False)

    def cost(self, penalty: Penalty) -> float:
        """Its value here."""
        if not (self._known and self._known[0][0] is penalty):
            self._known[:] = [(penalty, penalty.value(self.x))]
        return self._known[0][1]


@dataclass(frozen=True)
class Oracle:
    """It waits for every worker. `methods/newton/partial/` has one that does not."""

    team: Team
    size: int
    coordinates: Tensor | None = None
    smoothing: float = 0.0
    negligible: float = 0.0  # what the workers together may leave out of a slope's entry outside the working set
    rounding: float = 0.0  # of the workers' passes, while those may be in the data's own precision

    def place(self, x: Tensor) -> Place:
        team = self.team
        negligible = self.negligible / team.workers if team.has_links else 0.0
        return Place(x, self.coordinates, self.smoothing, self.size, team.has_links, negligible, bool(self.rounding))

    def on_set(self, coordinates: Tensor | None, negligible: float = 0.0) -> Self:
        return replace(self, coordinates=coordinates, negligible=negligible)

    def restrict(self, v: Tensor) -> Tensor:
        return v if self.coordinates is None or len(v) != self.size else v[self.coordinates]

    def embed(self, x: Tensor) -> Tensor:
        """From the working set to all coordinates."""
        return x if self.coordinates is None else x.new_zeros(self.size).index_copy_(0, self.coordinates, x)

    def evaluation(self, x: Tensor, whole: bool) -> Evaluate:
        return Evaluate(self.place(x), whole or self.coordinates is None)

    def evaluate(self, x: Tensor, whole: bool, ahead: Ahead = ()) -> Point:
        request = self.evaluation(x, whole)
        return self.point(request, self._from_all(request, ahead))

    def point(self, request: Evaluate, parts: Sequence[Sample]) -> Point:
        total = request.total(parts)
        plane, value = total.plane, total.value
        gradient = self.restrict(plane.slope)
        finite = math.isfinite(value + float(gradient.sum()))
        losses = [part.plane.value for part in parts]
        place, tangent = request.place, plane if request.whole else None
        return Point(place.point, value if finite else math.inf, gradient, tangent, losses, is_rough=place.rough)

    def known(self, x: Tensor, planes: Sequence[Plane]) -> Point:
        """From each worker's tangent there, without a round."""
        return self.point(self.evaluation(x, True), [Sample(plane.value, plane) for plane in planes])

    def best_known(self, points: Sequence[tuple[Tensor, Sequence[Plane]]], penalty: Penalty) -> Point:
        """Of several such points, that of the least objective."""
        best = points[0] if len(points) == 1 else min(points, key=lambda each: _objective(each[0], each[1], penalty))
        return self.known(*best)

    def step(self, start: Point, end: Tensor, whole: bool, promise: float, ahead: Ahead = ()) -> Point:
        """The end of a step that promises so much, in a form that can be compared with its start."""
        return self.evaluate(end, whole, ahead)

    def arrive(self, end: Point) -> Point:
        """The step is taken. Returns the best knowledge of its end."""
        return end

    def refresh(self, at: Point) -> Point:
        """On a new working set, for whose coordinates the workers have left some entries out."""
        return self.evaluate(at.x, False)

    def insist(self) -> bool:
        """The next step is to wait for all workers. False if nothing rests on an estimate."""
        return False

    def values(self, start: Point, direction: Tensor, lengths: Tensor) -> Tensor:
        request = Probe(self.place(start.x), direction, lengths)
        values: Tensor = request.total(self._from_all(request))
        return values

    def costs(self, x: Tensor, ahead: Ahead = ()) -> list[Costs]:
        return self._from_all(EstimateCosts(self.place(x)), ahead)

    def hessian(self, request: FormHessian) -> tuple[Tensor, Coverage]:
        return request.total(self._from_all(request)), "all"

    def completed_hessian(self) -> Tensor:
        """The latest one that went without some workers, with their parts."""
        raise NotImplementedError

    def blocks(self, request: FormBlockDiagonal) -> BlockDiagonal:
        return request.total(self._from_all(request))

    def block_diagonal(self, x: Tensor, damping: float, block: Tensor | None) -> BlockDiagonal:
        return self.blocks(FormBlockDiagonal(self.place(x), damping, block))

    def _from_all(self, request: Request, ahead: Ahead = ()) -> list[Any]:
        return in_order(self.team.collect(Poll(request, range(self.team.workers), ahead)))


def in_order(answers: Mapping[int, Any]) -> list[Any]:
    """By worker, so that a sum does not depend on who came first."""
    return [answers[worker] for worker in sorted(answers)]


def _objective(x: Tensor, planes: Sequence[Plane], penalty: Penalty) -> float:
    value = sum(plane.value for plane in planes) + penalty.value(x)
    return value if math.isfinite(value + sum(float(plane.slope.sum()) for plane in planes)) else math.inf
