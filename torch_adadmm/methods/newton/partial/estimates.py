"""What the master knows of each worker at its point: an answer, or an estimate that late answers keep correcting."""

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass, replace

from torch import Tensor

from torch_adadmm.methods.newton.partial.correction import Correction
from torch_adadmm.methods.newton.partial.table import Change, GradientTable, uncovered
from torch_adadmm.objectives.base import Plane
from torch_adadmm.objectives.holdings import Holdings
from torch_adadmm.objectives.rows import Sample
from torch_adadmm.oracle.oracle import Point

DRIFT = 0.1  # of the loss. After a greater fall, what was learnt of the curvature no longer holds.

Answers = Mapping[int, Sample]


@dataclass(frozen=True)
class Trial:
    """A step that some workers have missed at either end."""

    end: Point  # its value and its gradient are the start's plus the estimated change, with no correction
    change: Change
    promise: float


class Estimates:
    """From a point that all have evaluated until the next.

    One table is on the working set, and follows every step. With a working set a second one is on all coordinates. It
    follows the steps whose answers have them all, and serves only to choose the next set.
    """

    def __init__(
        self,
        answers: Answers,
        last_whole: Answers,
        coordinates: Tensor | None,
        holdings: Holdings,
        correction: Correction,
    ) -> None:
        self._coordinates, self._values = coordinates, _values(answers)
        self._on_set = GradientTable(self._gradients(answers), holdings.restricted(coordinates))
        self._whole = self._on_set if coordinates is None else GradientTable(_slopes(last_whole), holdings)
        self._holdings = holdings
        self._promises: list[float] = []  # of the steps so far
        self._seen = dict.fromkeys(answers, 0)  # how many of them each worker's latest answer covers
        self._expected: dict[int, int] = {}  # and the answer that it still owes will
        self._correction = correction
        self._origin: tuple[Point, Tensor] | None = None  # the first point, and the slow workers' gradient there

    @property
    def fresh(self) -> Set[int]:
        """The workers who have evaluated the present point."""
        return self._on_set.fresh

    def witnessed(self, answered: Set[int], whole: bool) -> float:
        """The share of the rows that would have seen both ends of a step."""
        tables = (self._on_set, self._whole) if whole else (self._on_set,)
        return min(self._holdings.share(answered & table.fresh) for table in tables)

    def unseen(self, worker: int) -> float:
        """The greatest promise of a step that it has missed. The error of its estimate is in proportion."""
        return max(self._promises[self._seen[worker] :], default=0.0)

    def trial(
        self, start: Point, end: Tensor, promise: float, answers: Answers, late: Set[int], diagonal: Tensor
    ) -> Trial:
        """The `late` workers are still at work on its end. `diagonal` is the Hessian's."""
        table, step = self._on_set, end - start.x
        if not start.is_estimate and self._correction.workers:
            self._origin = start, table.total(self._correction.workers)
        change = table.change(self._gradients(answers), step * diagonal)
        change = replace(change, learnt=self._learnt(step, change.witnesses))
        table.expect(late, change)
        self._expected |= dict.fromkeys(late, len(self._promises) + 1)
        risen = sum(answers[worker].value for worker in sorted(change.witnesses))
        value = float(self.values(start, step, step.new_ones(1), change.witnesses, step.new_tensor([risen]), diagonal))
        gradient = start.gradient + change.total()
        is_finite = math.isfinite(value + float(gradient.sum()) + sum(_values(answers).values()))
        return Trial(Point(end, value if is_finite else math.inf, gradient, None, is_estimate=True), change, promise)

    def values(
        self, start: Point, direction: Tensor, lengths: Tensor, witnesses: Set[int], theirs: Tensor, diagonal: Tensor
    ) -> Tensor:
        """Of Σfᵢ along a line, from the witnesses' sum there. Their rise above their tangent is scaled up."""
        table = self._on_set
        level = sum(self._values[worker] for worker in sorted(witnesses))
        slope = sum(float(table.gradients[worker] @ direction) for worker in sorted(witnesses))
        rise = (theirs - level - lengths * slope) / self._holdings.share(witnesses)
        added = (uncovered(table.holdings, witnesses) * diagonal) @ direction.square()
        added += sum(part @ direction for part in self._learnt(direction, witnesses).values())
        return start.value + lengths * (start.gradient @ direction) + rise + lengths.square() * added / 2

    def advance(self, trial: Trial, answers: Answers, whole: bool) -> Point:
        """To the step's end, where the answers of all who gave one take the place of their estimates."""
        table, end = self._on_set, trial.end
        table.advance(self._gradients(answers), trial.change)
        self._promises.append(trial.promise)
        self._values, self._seen = _values(answers), self._seen | dict.fromkeys(answers, len(self._promises))
        slope = gradient = table.total()
        if whole and self._coordinates is not None:
            slopes = _slopes(answers)
            self._whole.advance(slopes, self._whole.change(slopes))
            slope = self._whole.total().index_copy_(0, self._coordinates, gradient)
        plane = Plane(end.value, -math.inf, slope) if whole else None  # it bounds nothing
        return Point(end.x, end.value, gradient, plane, is_estimate=True)

    def conclude(self, trial: Trial, answers: Answers) -> None:
        """All have evaluated the step's end, which shows how far off the slow workers' estimates were."""
        if self._origin is None:
            return
        (first, before), table, slow = self._origin, self._on_set, self._correction.workers
        table.advance({}, trial.change)
        estimated = table.total(slow).sub_(before)
        table.replace(self._gradients(answers))
        if first.value > (1 + DRIFT) * sum(_values(answers).values()):
            self._correction.clear()
        self._correction.learn(trial.end.x - first.x, table.total(slow).sub_(before), estimated)

    def correct(self, worker: int, late: Sample) -> None:
        """An answer has come after its step was over. It counts if it is one that was expected."""
        if (covered := self._expected.pop(worker, None)) is not None:
            self._on_set.correct(worker, self._gradients({worker: late})[worker])
            self._seen[worker] = max(self._seen[worker], min(covered, len(self._promises)))

    def change_set(self, coordinates: Tensor | None) -> None:
        """At a point that has a slope along all coordinates."""
        old, whole = self._on_set, self._whole
        if self._coordinates is not None:
            for worker, gradient in old.gradients.items():
                whole.gradients[worker] = whole.gradients[worker].index_copy(0, self._coordinates, gradient)
        self._coordinates, self._expected = coordinates, {}
        self._correction, self._origin = Correction(frozenset()), None
        self._on_set = whole if coordinates is None else whole.restricted(coordinates)

    def refresh(self, at: Point, answers: Answers) -> Point:
        """With new answers for the present point."""
        self._on_set.replace(self._gradients(answers))
        self._values = _values(answers)
        return Point(at.x, at.value, self._on_set.total(), None, is_estimate=True)

    def _learnt(self, step: Tensor, witnesses: Set[int]) -> dict[int, Tensor]:
        correction = self._correction
        if correction.is_empty or not witnesses.isdisjoint(correction.workers):
            return {}
        return dict.fromkeys(correction.workers, correction.times(step) / len(correction.workers))

    def _gradients(self, answers: Answers) -> dict[int, Tensor]:
        slopes, places = _slopes(answers), self._coordinates
        return {worker: v if places is None or len(v) == len(places) else v[places] for worker, v in slopes.items()}


def _slopes(answers: Answers) -> dict[int, Tensor]:
    return {worker: answer.plane.slope for worker, answer in answers.items()}


def _values(answers: Answers) -> dict[int, float]:
    return {worker: answer.value for worker, answer in answers.items()}
