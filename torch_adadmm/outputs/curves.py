"""The points of a run's curves, thinned and kept in memory until they are written."""

from collections.abc import Mapping
from typing import Any, NamedTuple

WRITE_SECONDS = 1.0
# The HParams tab opens on the five tags that sort first, so these are five, and are tagged "answer/".
ANSWER = ("objective", "gap", "nonzeros", "iterations", "solve_seconds")
DENSITY = 200  # every iteration up to twice this, then about this many points each time the count grows e-fold


class Point(NamedTuple):
    iteration: int
    scalars: Mapping[str, float]


def answer_point(outcome: Any) -> Point:
    """The last point of a run, from its Report or its Record."""
    figures = {f"answer/{name}": value for name in ANSWER if (value := getattr(outcome, name)) is not None}
    return Point(outcome.iterations, figures)


class Curves:
    """Scalars that are measured together. A run of 100,000 iterations keeps about 1,600 points."""

    def __init__(self, thinned: bool = True) -> None:
        self._thinned = thinned
        self._due = 0
        self._newest = -1
        self._kept: list[Point] = []
        self._skipped: Point | None = None

    def wants(self, iteration: int) -> bool:
        return iteration >= self._due or not self._thinned

    def add(self, iteration: int, scalars: Mapping[str, float]) -> None:
        if iteration <= self._newest:  # TensorBoard draws a repeated step as a loop in the curve
            return
        self._newest = iteration
        point = Point(iteration, scalars)
        if self.wants(iteration):
            self._kept.append(point)
            self._due, self._skipped = iteration + max(1, iteration // DENSITY), None
        else:
            self._skipped = point

    def take(self, *, last: bool = False) -> list[Point]:
        """Hands over the points kept so far. The last time, the newest is among them even if it was not due."""
        points, self._kept = self._kept, []
        if last and self._skipped:
            points.append(self._skipped)
        return points
