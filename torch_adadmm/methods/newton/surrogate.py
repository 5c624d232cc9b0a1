"""A surrogate for the stragglers' fᵢ, so that the other workers can go on without them.

The others' sum is scaled up to cover the stragglers' share, and a linear term makes its gradient right at the point
that all last evaluated. That misses the curvature which only the stragglers' rows have. A curvature correction restores
it: a diagonal for their rare columns, and BFGS updates along the steps that they have seen. Where the surrogate still
promises too much, it is damped, as in a trust region.
"""

import math
from collections import deque
from dataclasses import dataclass, replace

from torch import Tensor

from torch_adadmm.curvature.bfgs import Bfgs
from torch_adadmm.curvature.block_diagonal import BlockDiagonal
from torch_adadmm.methods.newton.descent import Descent
from torch_adadmm.methods.newton.updates import Updates
from torch_adadmm.oracle.oracle import Oracle, Point
from torch_adadmm.oracle.row_requests import FormBlockDiagonal

NEAR = 3e-3  # a relative decrement from which no surrogate is a match for steps on a Hessian
MOST_ABSENT = 0.5  # of the rows
# The steps end at this share of their greatest decrement, when the surrogate's own error outweighs what is left.
SETTLED, SETTLED_IF_DAMPED = 0.05, 0.3
POOR = 0.25  # of the promised gain: the usual limit of a trust region
FIRST_DAMPING, DAMPING_RISE = 0.6, 2.5  # the first is a share of the stragglers' diagonal
PAIRS = 20
ROOM = 2e7  # numbers in the steps of all pairs
DRIFT = 0.1  # of the loss. After a greater fall, what was learnt of the curvature no longer holds.
MAX_FAILURES = 3  # after which every round waits for all


@dataclass(frozen=True, kw_only=True)
class SurrogateOracle(Oracle):
    """factor·Σfᵢ over `workers`, plus a quadratic about the origin."""

    factor: float
    origin: Tensor
    tilt: Tensor
    correction: Bfgs

    def evaluate(self, x: Tensor, whole: bool) -> Point:
        own, away = super().evaluate(x, False), x - self.origin
        slope = self.correction.times(away).add_(self.tilt)
        value = self.factor * own.value + float(away @ (slope + self.tilt)) / 2
        return Point(x, value, slope.add_(own.gradient, alpha=self.factor), None)

    def values(self, x: Tensor, direction: Tensor, lengths: Tensor) -> Tensor:
        away, image = x - self.origin, self.correction.times(direction)
        at_x, slope = away @ (self.tilt + self.correction.times(away) / 2), self.tilt @ direction + away @ image
        added = at_x + lengths * slope + lengths.square() * (direction @ image) / 2
        return self.factor * super().values(x, direction, lengths) + added

    def hessian(self, x: Tensor, damping: float, boost: float) -> Tensor:
        """Without the lowering part of the correction, which might leave a sampled Hessian indefinite."""
        matrix = super().hessian(x, damping, boost).mul_(self.factor)
        matrix.diagonal().add_(self.correction.base)
        return matrix.addmm_(self.correction.raised.T, self.correction.raised)


class Surrogate:
    """For one working set and one group of stragglers."""

    def __init__(self, oracle: Oracle, absent: set[int], share: float, size: int) -> None:
        """`share` is that of their rows."""
        self.oracle, self.absent, self._factor = oracle, absent, 1 / (1 - share)
        self._present = [worker for worker in range(oracle.team.workers) if worker not in absent]
        # A step, the change along it in the stragglers' gradient, and the part of that which scaling explains.
        self._pairs: deque[tuple[Tensor, Tensor, Tensor | None]] = deque(maxlen=int(min(PAIRS, max(2, ROOM // size))))
        self._uses, self.damping = 0, 0.0

    def about(self, at: Point, loss_damping: float) -> tuple[Oracle, Point]:
        self._uses += 1
        if self._uses.bit_count() == 1:  # the Hessian settles as the steps shrink
            parts = self.oracle.team.gather(FormBlockDiagonal(self.oracle.place(at.x), loss_damping, None))
            theirs, others = (BlockDiagonal.total([parts[i] for i in group]) for group in (self.absent, self._present))
            self._squares = theirs.diagonal()
            self._diagonal = self._squares.sub(others.diagonal(), alpha=self._factor - 1).clamp_(min=0)
        own, correction = self._own(at), Bfgs.of(self._diagonal, list(self._pairs))
        oracle = SurrogateOracle(
            **vars(replace(self.oracle, workers=self._present)),
            factor=self._factor,
            origin=at.x,
            tilt=at.gradient.sub(own.gradient, alpha=self._factor),
            correction=replace(correction, base=self._diagonal.add(self._squares, alpha=self.damping)),
        )
        return oracle, Point(at.x, self._factor * own.value, at.gradient, None)

    def learn(self, before: Point, after: Point, agreement: float) -> None:
        """From two points that all workers have evaluated, and the gain between them over the one that it promised."""
        if agreement < POOR:
            self.damping = max(FIRST_DAMPING, DAMPING_RISE * self.damping)
        elif agreement > 1:
            self.damping /= 2
        if before.value - after.value > DRIFT * after.value:
            self._pairs.clear()
            self._uses = 0
        own = self._own(after).gradient - self._own(before).gradient
        self._pairs.append((after.x - before.x, after.gradient - before.gradient - own, (self._factor - 1) * own))

    def _own(self, at: Point) -> Point:
        return self.oracle.point(at.x, [at.parts[worker] for worker in self._present], False)


class StepsWithoutStragglers:
    """The quick workers go on for up to τ − 1 updates, so that a straggler's round covers more ground."""

    def __init__(self, updates: Updates) -> None:
        self._updates, self._failures = updates, 0
        self._surrogate: Surrogate | None = None

    def step(self, descent: Descent, objective: float) -> bool:
        """Those updates, and a round of all workers at their end. False if it did not move."""
        surrogate = self._surrogate_for(descent, objective)
        if surrogate is None:
            return False
        by_matrix = descent.policy.has_matrix
        for _ in range(1 if by_matrix else 2):  # L-BFGS steps are cheap, and a refusal has taught the surrogate
            oracle, start = surrogate.about(descent.at, descent.policy.damping)
            inner = self._descend(Descent(oracle, descent.penalty, start, descent.policy), surrogate)
            if inner.at is start:
                break
            if by_matrix:
                descent.policy.forget()  # it holds the surrogate's Hessian
            if self._confirm(descent, inner, start, surrogate, by_matrix):
                return True
        self._failures += MAX_FAILURES if by_matrix else 1
        return False

    @staticmethod
    def _confirm(descent: Descent, inner: Descent, start: Point, surrogate: Surrogate, by_matrix: bool) -> bool:
        """All workers evaluate the point that the surrogate has led to. One that is refused still teaches it."""
        search, found = descent.search(), descent.oracle.evaluate(inner.at.x, True)
        gain, hoped = search.total(descent.at) - search.total(found), search.total(start) - search.total(inner.at)
        if found.value < math.inf and found.parts:
            surrogate.learn(descent.at, found, gain / hoped if hoped > 0 else 0.0)
        if gain > 0:
            descent.at, descent.decrement = found, inner.decrement if by_matrix else 2 * gain
        return gain > 0

    def _surrogate_for(self, descent: Descent, objective: float) -> Surrogate | None:
        """If there are stragglers, and it is likely to help."""
        oracle, policy = descent.oracle, descent.policy
        if oracle.smoothing or self._failures >= MAX_FAILURES or not descent.at.parts:
            return None
        if not (absent := self._updates.stragglers()):
            return None
        share = sum(policy.costs.shares[worker] for worker in absent) / sum(policy.costs.shares)
        policy.model_at(oracle, descent.at)
        if share > MOST_ABSENT or (policy.has_matrix and (policy.quadratic or descent.decrement < NEAR * objective)):
            return None
        known = self._surrogate
        if known is None or known.oracle is not oracle or known.absent != absent:
            self._surrogate = Surrogate(oracle, absent, share, len(descent.at.x))
        return self._surrogate

    def _descend(self, inner: Descent, surrogate: Surrogate) -> Descent:
        updates, absent, since = self._updates, surrogate.absent, self._updates.team.now()
        greatest, settled = 0.0, SETTLED_IF_DAMPED if surrogate.damping else SETTLED
        while updates.may_go_without(absent, since) and inner.decrement > settled * greatest and inner.step(-1.0):
            greatest = max(greatest, inner.decrement)
            updates.made(inner.at.x, absent)
        return inner
