"""What takes the stragglers' place, so that the other workers can go on without them.

The others' sum is scaled up to cover the stragglers' share, and a linear term makes its gradient right at the point
that all last evaluated. That misses the curvature which only the stragglers' rows have. A diagonal restores that of
their rare columns, and BFGS updates restore it along the steps that they have seen. Where it still
promises too much, it is damped, as in a trust region.
"""

import math
from collections import deque
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_adadmm.curvature.block_diagonal import BlockDiagonal
from torch_adadmm.hessians.secant import SecantModel
from torch_adadmm.methods.newton.descent import Descent
from torch_adadmm.methods.newton.updates import Updates
from torch_adadmm.oracle.oracle import Oracle, Point
from torch_adadmm.oracle.row_requests import FormBlockDiagonal

NEAR = 3e-3  # a relative decrement from which no stand-in is a match for steps on a Hessian
# A stretch ends at this share of its greatest decrement, when the stand-in's own error outweighs what is left.
SETTLED, SETTLED_IF_DAMPED = 0.05, 0.3
FIRST_DAMPING = 0.6  # of the stragglers' diagonal
PAIRS = 20
ROOM = 2e7  # numbers in the steps of all pairs
DRIFT = 0.1  # of the loss. After a greater fall, what was learnt of the curvature no longer holds.


@dataclass(frozen=True)
class Bend:
    """diagonal + raisedᵀ·raised − loweredᵀ·lowered"""

    diagonal: Tensor
    raised: Tensor
    lowered: Tensor

    def times(self, v: Tensor) -> Tensor:
        image = (self.diagonal * v).addmv_(self.raised.T, self.raised @ v)
        return image.addmv_(self.lowered.T, self.lowered @ v, alpha=-1)


@dataclass(frozen=True, kw_only=True)
class Substitute(Oracle):
    """factor·Σfᵢ over `workers`, plus a quadratic about the origin."""

    factor: float
    origin: Tensor
    tilt: Tensor
    bend: Bend

    def evaluate(self, x: Tensor, whole: bool) -> Point:
        own, away = super().evaluate(x, False), x - self.origin
        slope = self.bend.times(away).add_(self.tilt)
        value = self.factor * own.value + float(away @ (slope + self.tilt)) / 2
        return Point(x, value, slope.add_(own.gradient, alpha=self.factor), None)

    def values(self, x: Tensor, direction: Tensor, lengths: Tensor) -> Tensor:
        away, image = x - self.origin, self.bend.times(direction)
        added = away @ (self.tilt + self.bend.times(away) / 2) + lengths * (self.tilt @ direction + away @ image)
        return self.factor * super().values(x, direction, lengths) + added + lengths.square() * (direction @ image) / 2

    def hessian(self, x: Tensor, caution: float, boost: float) -> Tensor:
        matrix = super().hessian(x, caution, boost).mul_(self.factor)
        matrix.diagonal().add_(self.bend.diagonal)
        return matrix.addmm_(self.bend.raised.T, self.bend.raised)


class StandIn:
    """For one working set and one group of stragglers."""

    def __init__(self, oracle: Oracle, absent: set[int], share: float, size: int) -> None:
        """`share` is that of their rows."""
        self.oracle, self.absent, self._factor = oracle, absent, 1 / (1 - share)
        self._present = [worker for worker in range(oracle.team.workers) if worker not in absent]
        # A step, and the changes along it in the others' gradient and in the stragglers'.
        self._pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=int(min(PAIRS, max(2, ROOM // size))))
        self._uses, self.damping = 0, 0.0

    def about(self, at: Point, caution: float) -> tuple[Oracle, Point]:
        self._uses += 1
        if not self._uses & (self._uses - 1):  # at each power of 2
            parts = self.oracle.team.gather(FormBlockDiagonal(self.oracle.place(at.x), caution, None))
            theirs, others = (BlockDiagonal.total([parts[i] for i in group]) for group in (self.absent, self._present))
            self._squares = theirs.squares
            self._diagonal = theirs.squares.sub(others.squares, alpha=self._factor - 1).clamp_(min=0)
        own = self._own(at)
        tilt = at.gradient.sub(own.gradient, alpha=self._factor)
        fields = vars(replace(self.oracle, workers=self._present))
        substitute = Substitute(**fields, factor=self._factor, origin=at.x, tilt=tilt, bend=self._bend())
        return substitute, Point(at.x, self._factor * own.value, at.gradient, None)

    def learn(self, before: Point, after: Point, agreement: float) -> None:
        """From two points that all workers have evaluated, and the gain between them over the one that it promised."""
        if agreement < 0.25:
            self.damping = max(FIRST_DAMPING, 2.5 * self.damping)
        elif agreement > 1:
            self.damping /= 2
        if before.value - after.value > DRIFT * after.value:
            self._pairs.clear()
            self._uses = 0
        own = self._own(after).gradient - self._own(before).gradient
        self._pairs.append((after.x - before.x, own, after.gradient - before.gradient - own))

    def _own(self, at: Point) -> Point:
        return self.oracle.point(at.x, [at.parts[worker] for worker in self._present], False)

    def _bend(self) -> Bend:
        raised, lowered = torch.zeros(2, len(self._pairs), len(self._diagonal), dtype=torch.float64)
        for k, (step, own, change) in enumerate(self._pairs):
            image = Bend(self._diagonal, raised[:k], lowered[:k]).times(step).add_(own, alpha=self._factor - 1)
            found, expected = float(step @ change), float(step @ image)
            if found > 0 and expected > 0:
                raised[k], lowered[k] = change / found**0.5, image / expected**0.5
        return Bend(self._diagonal.add(self._squares, alpha=self.damping), raised, lowered)


class Stretches:
    """The quick workers go on for up to τ − 1 updates, so that a straggler's round covers more ground."""

    def __init__(self, updates: Updates) -> None:
        self._updates = updates
        self._stand_in: StandIn | None = None
        self._patience = 3  # failures, after which every round waits for all

    def step(self, descent: Descent, objective: float) -> bool:
        """A stretch, and a round of all workers at its end. False if it did not move."""
        oracle, ladder = descent.oracle, descent.ladder
        if oracle.smoothing or not (self._patience and descent.at.parts and (absent := self._updates.stragglers())):
            return False
        share = sum(ladder.shares[worker] for worker in absent) / sum(ladder.shares)
        by_matrix = not isinstance(ladder.model_at(oracle, descent.at), SecantModel)
        if share > 0.5 or (by_matrix and (ladder.quadratic or descent.decrement < NEAR * objective)):
            return False
        stand_in = self._stand_in
        if stand_in is None or stand_in.oracle is not oracle or stand_in.absent != absent:
            stand_in = self._stand_in = StandIn(oracle, absent, share, len(descent.at.x))
        for _ in range(1 if by_matrix else 2):  # a point that is refused still teaches the stand-in
            substitute, start = stand_in.about(descent.at, ladder.damping)
            inner, first = Descent(substitute, descent.penalty, start, ladder), 0.0
            settled = SETTLED_IF_DAMPED if stand_in.damping else SETTLED
            since = oracle.team.now()
            while (
                self._updates.may_go_without(absent, since) and inner.decrement > settled * first and inner.step(-1.0)
            ):
                first = max(first, inner.decrement)
                self._updates.made(inner.at.x, absent)
            if inner.at is start:
                break
            if by_matrix:
                ladder.model = None  # it is the stand-in's
            search, found = descent.search(), oracle.evaluate(inner.at.x, True)
            gain, hoped = search.total(descent.at) - search.total(found), search.total(start) - search.total(inner.at)
            if found.value < math.inf and found.parts:
                stand_in.learn(descent.at, found, gain / hoped if hoped > 0 else 0.0)
            if gain > 0:
                descent.at, descent.decrement = found, inner.decrement if by_matrix else 2 * gain
                return True
        self._patience = 0 if by_matrix else self._patience - 1
        return False
