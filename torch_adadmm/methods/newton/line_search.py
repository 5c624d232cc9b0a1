"""The line search on the master's step."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_adadmm.hessians.models import Path
from torch_adadmm.oracle.oracle import Oracle, Point
from torch_adadmm.penalties.base import PiecewiseSmooth

SUFFICIENT = 1e-4  # of the decrease that the slope promises
UNFINISHED = 0.3  # a step that leaves this share of its slope should be longer
LONGEST = 30.0
BACKTRACKS = 8
PROBES = 12  # lengths in one round


@dataclass(frozen=True)
class Move:
    end: Point
    length: float
    decrement: float  # what a whole step promised


def _shortening(promise: float, gain: float) -> float:
    """To the least point of the parabola through both, within reason."""
    return min(0.5, max(0.03, promise / (2 * (promise - gain)))) if promise > gain else 0.3


@dataclass(frozen=True)
class Search:
    oracle: Oracle
    penalty: PiecewiseSmooth
    start: Point
    noise: float  # in the objective
    whole: float  # the greatest promise of a step whose end is to have a slope along all coordinates

    def total(self, at: Point) -> float:
        return at.value + at.cost(self.penalty)

    def promise(self, end: Tensor) -> float:
        """The decrease to first order in f. For a Newton step it is once to twice the true one."""
        start = self.start
        return start.cost(self.penalty) - self.penalty.value(end) - float(start.gradient @ (end - start.x))

    def _try(self, end: Tensor, promise: float) -> tuple[Point, float, bool]:
        found = self.oracle.evaluate(end, abs(promise) <= self.whole)
        gain = self.total(self.start) - self.total(found)
        if abs(gain) + abs(promise) < self.noise:  # the values are too close to compare, but the slopes still tell
            bend = float((found.gradient - self.start.gradient) @ (end - self.start.x))
            return found, gain, bend <= 2 * promise + 1e-15 * self.penalty.value(end)
        return found, gain, gain > SUFFICIENT * abs(promise)

    def backtrack(self, path: Path, tries: int = BACKTRACKS, length: float = 1.0) -> Move | None:
        """For a path that may bend."""
        for _ in range(tries):
            end = path(length)
            promise = self.promise(end)
            if promise < -self.noise:
                length *= 0.3
                continue
            found, gain, enough = self._try(end, promise)
            if enough:
                return Move(found, length, abs(promise) / length)
            length *= _shortening(promise, gain)
        return None

    def along(self, end: Tensor, extend: bool = True) -> Move | None:
        """Tries the whole step, and probes the line if that is too long or too short."""
        promise, direction = self.promise(end), end - self.start.x
        if not math.isfinite(promise) or not direction.any():
            return None
        found, gain, enough = self._try(end, promise)
        moved: tuple[Point, float] | None = found, 1.0
        if not enough or (self.oracle.smoothing and gain < 0.1 * promise and promise > self.noise):
            near_miss = not self.oracle.smoothing and -gain < 3 * promise  # which a parabola fits
            line = partial(self.start.x.lerp, end)
            if near_miss and (shorter := self.backtrack(line, 1, _shortening(promise, gain))):
                return shorter
            moved = self._probe(direction, 4.0**-11, 1.0, self.total(self.start))
        elif extend and not self.oracle.smoothing and promise > self.noise:
            left = promise - float((found.gradient - self.start.gradient) @ direction)
            if left > UNFINISHED * promise:
                reach = self.penalty.kinks(self.start.x, direction)[0]
                most = min(LONGEST, float(reach.masked_fill_(reach < 0.999, math.inf).min()))
                moved = (most > 1.5 and self._probe(direction, 1.0, most, self.total(found))) or moved
        return moved and Move(*moved, abs(promise))

    def _probe(self, direction: Tensor, low: float, high: float, to_beat: float) -> tuple[Point, float] | None:
        """The function is convex, so the best of some lengths brackets the best of all."""
        x, zooms = self.start.x, 2 + bool(self.oracle.smoothing)
        while True:
            lengths = torch.linspace(math.log(low), math.log(high), PROBES, dtype=x.dtype).exp_()
            totals = self.oracle.values(x, direction, lengths)
            totals += x.new_tensor([self.penalty.value(row) for row in x + lengths.outer(direction)])
            best = int(totals.argmin())
            if best == 0 and 1e-60 < low < 1e-6 and not totals[0] < to_beat + self.noise:
                low, high = low * 1e-8, low
            elif not totals[best] < to_beat:
                return None
            elif zooms := zooms - 1:
                low, high = float(lengths[max(0, best - 1)]), float(lengths[min(PROBES - 1, best + 1)])
            else:
                length = float(lengths[best])
                found = self.oracle.evaluate(self.penalty.project(x.add(direction, alpha=length)), self.whole > 0)
                return (found, length) if self.total(found) < to_beat + self.noise else None
