"""The two line searches on the master's step: backtracking along a path, and probing many lengths of a line at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm.hessians.models import Path
from torch_adadmm.oracle.oracle import Ahead, Oracle, Point
from torch_adadmm.penalties.base import PiecewiseSmooth
from torch_adadmm.penalties.concave import FoldedConcave

SUFFICIENT = 1e-4  # of the decrease that the slope promises: Armijo's rule
BACKTRACKS = 8
LEAST_CUT, MOST_CUT = 0.5, 0.03  # a parabola through a wild value says little, so its least point is kept within these
UNFINISHED = 0.3  # a step that leaves this share of its slope should be longer, as along an exponential tail
LEAST_EXTENSION, MOST_EXTENSION = 1.5, 30.0
PROBES = 12  # lengths in one round
SHORTEST = 4.0 ** (1 - PROBES)
FAR_SHORTER, VANISHING = 1e-8, 1e-60  # where a loss has next to no curvature, a Newton step can be that much too long


@dataclass(frozen=True)
class Move:
    end: Point
    length: float
    decrement: float  # what a whole step promised


@dataclass(frozen=True)
class LineSearch:
    oracle: Oracle
    penalty: PiecewiseSmooth | FoldedConcave
    start: Point
    noise: float  # in the objective
    whole: float  # the greatest promise of a step whose end is to have a slope along all coordinates
    ahead: Callable[[Tensor, float], Ahead] | None = None  # what would follow a whole step, by its end and promise

    def total(self, at: Point) -> float:
        return at.value + at.cost(self.penalty)

    def promise(self, end: Tensor) -> float:
        """The decrease to first order in f. For a Newton step it is once to twice the true one."""
        start = self.start
        return start.cost(self.penalty) - self.penalty.value(end) - float(start.gradient @ (end - start.x))

    def _try(self, end: Tensor, promise: float, length: float = 1.0) -> tuple[Point, float, bool]:
        """The point, the gain, and whether that is enough."""
        ahead = self.ahead(end, abs(promise)) if self.ahead and length == 1 else ()
        found = self.oracle.step(self.start, end, abs(promise) <= self.whole, abs(promise) / length, ahead)
        gain = self.total(self.start) - self.total(found)
        if abs(gain) + abs(promise) < self.noise:  # the values are too close to compare, but the slopes still tell
            curvature = float((found.gradient - self.start.gradient) @ (end - self.start.x))
            return found, gain, curvature <= 2 * promise + 1e-15 * self.penalty.value(end)
        return found, gain, gain > SUFFICIENT * abs(promise)

    def backtrack(self, path: Path, tries: int = BACKTRACKS) -> Move | None:
        """For a path that may turn at the penalty's kinks. Each try goes to the least point of a parabola."""
        length = 1.0
        for _ in range(tries):
            end = path(length)
            promise = self.promise(end)
            found, gain, enough = self._try(end, promise, length)
            if enough:
                return Move(found, length, abs(promise) / length)
            length *= min(LEAST_CUT, max(MOST_CUT, promise / (2 * (promise - gain)))) if promise > gain else LEAST_CUT
        return None

    def along(self, end: Tensor, extend: bool = True) -> Move | None:
        """Tries the whole step, and probes the line if that is too long or too short."""
        promise, direction = self.promise(end), end - self.start.x
        if not math.isfinite(promise) or not direction.any():
            return None
        found, _, enough = self._try(end, promise)
        moved: tuple[Point, float] | None = found, 1.0
        if not enough:
            moved = self._probe(direction, promise, SHORTEST, 1.0, self.total(self.start))
        elif extend and not self.oracle.smoothing and promise > self.noise:
            left = promise - float((found.gradient - self.start.gradient) @ direction)
            if left > UNFINISHED * promise and (most := self._room_beyond(direction)) > LEAST_EXTENSION:
                moved = self._probe(direction, promise, 1.0, most, self.total(found)) or moved
        return moved and Move(*moved, abs(promise))

    def _room_beyond(self, direction: Tensor) -> float:
        """The length at which it meets a kink, other than those that the whole step has crossed."""
        reach = self.penalty.kinks(self.start.x, direction)[0]
        return min(MOST_EXTENSION, float(reach.masked_fill_(reach < 0.999, math.inf).min()))

    def _probe(
        self, direction: Tensor, promise: float, low: float, high: float, to_beat: float
    ) -> tuple[Point, float] | None:
        """The function is convex, so the best of some lengths brackets the best of all. A barrier's is sharper."""
        x, rounds = self.start.x, 3 if self.oracle.smoothing else 2
        while True:
            lengths = torch.linspace(math.log(low), math.log(high), PROBES, dtype=x.dtype, device=x.device).exp_()
            totals = self.oracle.values(self.start, direction, lengths)
            totals += x.new_tensor([self.penalty.value(row) for row in x + lengths.outer(direction)])
            best = int(totals.argmin())
            if best == 0 and VANISHING < low <= SHORTEST * 4 and not totals[0] < to_beat + self.noise:
                low, high = low * FAR_SHORTER, low
            elif not totals[best] < to_beat:
                return None
            elif rounds := rounds - 1:
                low, high = float(lengths[max(0, best - 1)]), float(lengths[min(PROBES - 1, best + 1)])
            else:
                length = float(lengths[best])
                end = self.penalty.project(x.add(direction, alpha=length))
                found = self.oracle.step(self.start, end, self.whole > 0, abs(promise))
                return (found, length) if self.total(found) < to_beat + self.noise else None
