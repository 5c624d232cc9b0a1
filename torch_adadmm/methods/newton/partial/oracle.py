"""Σfᵢ from the workers that are on time. With all of them on time, it answers as the plain oracle does."""

from collections.abc import Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

from torch import Tensor

from torch_adadmm.curvature.block_diagonal import BlockDiagonal
from torch_adadmm.hessians.models import Model
from torch_adadmm.methods.newton.partial.estimates import Answers, Estimates, Trial
from torch_adadmm.methods.newton.partial.table import uncovered
from torch_adadmm.methods.newton.partial.waiting import PartialPoll, PartialSum, Waiting
from torch_adadmm.objectives.rows import Costs, Sample
from torch_adadmm.oracle.oracle import Ahead, Coverage, Oracle, Point, in_order
from torch_adadmm.oracle.row_requests import EstimateCosts, Evaluate, FormBlockDiagonal, FormHessian, Probe
from torch_adadmm.team.poll import Poll
from torch_adadmm.team.request import Request


@dataclass(frozen=True)
class _Tried:
    end: Point
    request: Evaluate
    answers: Answers
    trial: Trial | None  # unless all have evaluated both ends


@dataclass(frozen=True, kw_only=True)
class PartialOracle(Oracle):
    waiting: Waiting
    _tried: list[_Tried] = field(default_factory=list, init=False)  # the latest ends of steps from the present point

    def on_set(self, coordinates: Tensor | None, negligible: float = 0.0) -> Self:
        self.waiting.change_set(coordinates)
        return super().on_set(coordinates, negligible)

    def point(self, request: Evaluate, parts: Sequence[Sample]) -> Point:
        self.waiting.all_answered(dict(enumerate(parts)), request.whole)
        return super().point(request, parts)

    def step(self, start: Point, end: Tensor, whole: bool, promise: float, ahead: Ahead = ()) -> Point:
        waiting = self.waiting
        asked, suffice = waiting.for_step(promise, whole)
        ends_estimates = start.is_estimate and (
            waiting.insists or (asked == waiting.everyone and self.team.timings.slow())
        )
        request = self.evaluation(end, whole or bool(ends_estimates))
        answers = dict(waiting.collect(poll := PartialPoll(waiting, request, asked, suffice, ahead)))
        waiting.updates.arrived |= answers.keys()
        if self._are_all(answers.keys()) and not start.is_estimate:
            found, trial = super().point(request, in_order(answers)), None
        else:
            trial = self._estimates().trial(start, end, promise, answers, poll.outstanding(), self._diagonal())
            found = trial.end
        self._tried[:] = [*self._tried[-1:], _Tried(found, request, answers, trial)]  # a line search falls back by one
        return found

    def arrive(self, end: Point) -> Point:
        (tried,) = (each for each in self._tried if each.end is end)
        self._tried.clear()
        if tried.trial is None:
            self.waiting.all_answered(tried.answers, tried.request.whole)
            return end
        if self._are_all(tried.answers.keys()):
            self._estimates().conclude(tried.trial, tried.answers)
            return self.point(tried.request, in_order(tried.answers))
        return self._estimates().advance(tried.trial, tried.answers, tried.request.whole)

    def refresh(self, at: Point) -> Point:
        request = self.evaluation(at.x, False)
        answers = self.waiting.collect(self.waiting.for_curvature(request))
        if self._are_all(answers.keys()):
            return self.point(request, in_order(answers))
        return self._estimates().refresh(at, answers)

    def insist(self) -> bool:
        self.waiting.insists = True
        return self.waiting.estimates is not None

    def values(self, start: Point, direction: Tensor, lengths: Tensor) -> Tensor:
        request = Probe(self.place(start.x), direction, lengths)
        answers = self.waiting.collect(self.waiting.for_probe(request))
        theirs: Tensor = request.total(in_order(answers))
        if self._are_all(answers.keys()):
            return theirs
        return self._estimates().values(start, direction, lengths, answers.keys(), theirs, self._diagonal())

    def costs(self, x: Tensor, ahead: Ahead = ()) -> list[Costs]:
        answers = self.waiting.collect(self.waiting.for_curvature(EstimateCosts(self.place(x)), ahead))
        return [answers.get(worker, answers[min(answers)]) for worker in range(self.team.workers)]

    def hessian(self, request: FormHessian) -> tuple[Tensor, Coverage]:
        answers = self.waiting.collect(self.waiting.for_curvature(request))
        matrix = request.total(in_order(answers))
        if self._are_all(answers.keys()):
            return matrix, "all"
        present = set(answers)
        answers.clear()
        self.waiting.partial_hessian = PartialSum(request, present, matrix, answers)
        matrix = matrix / self.waiting.holdings().share(present)
        missing = self._missing(present, matrix.diagonal())
        matrix.diagonal().add_(missing)
        will_do = self.waiting.spared() and not (missing * request.place.point).any()  # a late part comes for free
        return matrix, "enough" if will_do else "for_now"

    def completed_hessian(self) -> Tensor:
        known, self.waiting.partial_hessian = cast(PartialSum, self.waiting.partial_hessian), None
        others = dict(known.later)
        others |= self.waiting.collect(Poll(known.request, self.waiting.everyone - known.workers - others.keys()))
        return known.total.add_(known.request.total(in_order(others)))

    def blocks(self, request: FormBlockDiagonal) -> BlockDiagonal:
        answers = self.waiting.collect(self.waiting.for_curvature(request))
        found = request.total(in_order(answers))
        if self._are_all(answers.keys()):
            return found
        share = self.waiting.holdings().share(answers.keys())
        sums: dict[str, Any] = {name: v / share for name, v in found.tensors().items() if v.is_floating_point()}
        found = replace(found, **sums)
        missing = self._missing(answers.keys(), found.squares)
        found.squares.add_(missing)
        if found.gram is not None and found.columns is not None:
            by_column = missing[: len(missing) - found.intercepts].view(found.outputs, -1).sum(0)
            found.gram.diagonal()[: len(found.columns)] += by_column[found.columns]
        return found

    def _missing(self, present: Set[int], diagonal: Tensor) -> Tensor:
        """The curvature of the columns that these workers hardly hold, if its rows are as curved as theirs."""
        holdings = self.waiting.holdings().restricted(self.coordinates)
        typical = self.restrict(self.waiting.policy.typical)
        level = (diagonal / typical).sum() * holdings.share(present) / holdings.mass(present).sum().clamp(min=1e-300)
        return uncovered(holdings, present).mul_(typical).mul_(level)

    def _from_all(self, request: Request, ahead: Ahead = ()) -> list[Any]:
        return in_order(self.waiting.collect(self.waiting.for_all(request, ahead)))

    def _are_all(self, workers: Set[int]) -> bool:
        return len(workers) == self.team.workers

    def _diagonal(self) -> Tensor:
        return cast(Model, self.waiting.policy.model).diagonal()

    def _estimates(self) -> Estimates:
        return self.waiting.begin_estimates(self.coordinates)
