"""The coordinates that the iteration runs on. The others stay at 0 until a certificate shows that they should move."""

import math

from torch import Tensor

from torch_adadmm.penalties.base import ModelPenalty, Penalty

WIDE = 600  # coefficients. With fewer, a Hessian of them all costs less than the changes of a working set.
FIRST_SIZE = 200  # a Hessian of this width costs little more than a pass
NEARLY = 0.8  # of the slope that would move a coordinate. One that is this near joins too, which spares a change.
SLACK = 0.98  # of the largest matrix, since columns that tie join together
HASTE = 8  # times as many join without a matrix, where the price grows only with the set's size
MOST = 0.6  # a set with more than this share of the coordinates takes them all


def is_wide(width: int, rows: int) -> bool:
    return width > WIDE or width > max(FIRST_SIZE, rows / 2)


class AllCoordinates:
    """The paper's algorithm."""

    coordinates: Tensor | None = None

    def __init__(self, penalty: Penalty) -> None:
        self.penalty = penalty  # on the set

    def wants_change(self, point: Tensor, slope: Tensor | None) -> bool:
        return False

    def choose(self, point: Tensor, slope: Tensor | None, by_diagonal: bool = False) -> None:
        """Picks the set that suits a point, given the slope of Σfᵢ there. A diagonal metric can afford a larger one."""

    def adopt(self, coordinates: Tensor | None) -> None:
        """Takes over the set of the last penalty."""

    def is_outgrown(self, point: Tensor, slope: Tensor | None) -> bool:
        """Whether a coordinate outside the set would leave 0."""
        return False

    def promise(self, slope: Tensor) -> float:
        """For a concave penalty, the greatest merit outside the set. Above 1, a coordinate gains by a jump from 0."""
        return 0.0

    def for_convex(self, tangent: ModelPenalty) -> "AllCoordinates":
        """Its like, for the tangent of a concave penalty."""
        return AllCoordinates(tangent)

    def restrict(self, point: Tensor) -> Tensor:
        return point if self.coordinates is None else point[self.coordinates]

    def embed(self, point: Tensor) -> Tensor:
        return point


class WorkingSet(AllCoordinates):
    """The non-zeros, and the zeros of the greatest KKT violation. As a rule it at most doubles at a change."""

    def __init__(self, penalty: ModelPenalty, typical: Tensor, intercepts: int, max_matrix: int) -> None:
        super().__init__(penalty)
        self._max_matrix = max_matrix
        self._whole, self._step, self._intercepts = penalty, typical.reciprocal(), intercepts

    def wants_change(self, point: Tensor, slope: Tensor | None) -> bool:
        """Once a proximal gradient step would gain more outside the set than within it."""
        if self.coordinates is None or slope is None:
            return False
        gains = (self._whole.prox(point.addcmul(self._step, slope, value=-1), self._step) - point).square_()
        inside = float((gains[self.coordinates] / self._step[self.coordinates]).sum())
        return float(gains.index_fill_(0, self.coordinates, 0).div_(self._step).sum()) > inside

    def choose(self, point: Tensor, slope: Tensor | None, by_diagonal: bool = False) -> None:
        assert slope is not None
        moved = point != 0
        moved[len(point) - self._intercepts :] = True
        violation = self._whole.violation_at(point, slope).masked_fill_(moved, math.inf)
        violating = violation[(violation > NEARLY) & violation.isfinite()]
        held = int((violation == math.inf).sum())
        room, within_matrix = max(FIRST_SIZE, held), SLACK * self._max_matrix - held
        if by_diagonal:
            room *= HASTE
        elif within_matrix > held / 10:  # the diagonal metric takes many more rounds
            room = min(room, math.ceil(within_matrix), self._max_matrix // 4)
        least = NEARLY if len(violating) <= room else float(violating.topk(room, sorted=False).values.min())
        wanted = violation >= min(least, float(violation.max()))
        chosen = wanted.nonzero()[:, 0]
        self.adopt(None if len(chosen) > MOST * len(point) else chosen)

    def adopt(self, coordinates: Tensor | None) -> None:
        self.coordinates = coordinates
        self.penalty = self._whole if coordinates is None else self._whole.restricted(coordinates)

    def is_outgrown(self, point: Tensor, slope: Tensor | None) -> bool:
        if self.coordinates is None or slope is None:
            return False
        return bool(self._whole.violation_at(point, slope).index_fill_(0, self.coordinates, 0).max() > 1)

    def embed(self, point: Tensor) -> Tensor:
        if self.coordinates is None:
            return point
        return point.new_zeros(len(self._step)).index_copy_(0, self.coordinates, point)
