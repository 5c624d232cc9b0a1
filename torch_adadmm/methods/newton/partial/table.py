"""Each worker's gradient at the master's point, or an estimate of it, as in an incremental aggregated method.

Along a step d, the witnesses W are the workers that have evaluated both of its ends. With y for the change in their
gradient and s for their share of the rows, the change in the whole gradient is estimated as

    ŷ = y/s + C·d

The diagonal C stands for the curvature of columns that the witnesses hardly hold.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.objectives.holdings import Holdings

COVER = 1.5  # a column of which the witnesses hold 1/COVER of their due needs no addition: less may be chance


def uncovered(holdings: Holdings, workers: Set[int]) -> Tensor:
    """Of each coordinate's curvature, the share that scaling up these workers' would miss."""
    return (1 - COVER / holdings.share(workers) * holdings.mass(workers)).clamp_(min=0)


@dataclass(frozen=True)
class Change:
    """Along one step."""

    witnesses: Set[int]
    witnessed: Tensor  # y/s
    added: Tensor | None  # C·d
    learnt: Mapping[int, Tensor] = field(default_factory=dict)  # what a Correction adds, for each slow worker

    def total(self) -> Tensor:
        return _sum([self.witnessed, *([] if self.added is None else [self.added]), *self.learnt.values()])


class GradientTable:
    def __init__(self, gradients: Mapping[int, Tensor], holdings: Holdings) -> None:
        """At a point that all have evaluated."""
        self.gradients, self.holdings = dict(gradients), holdings
        self.fresh = set(gradients)  # whose entry is no estimate
        self._since: dict[int, Tensor] = {}  # the estimated change since the point that a worker is still at

    def restricted(self, coordinates: Tensor) -> "GradientTable":
        gradients = {worker: gradient[coordinates] for worker, gradient in self.gradients.items()}
        table = GradientTable(gradients, self.holdings.restricted(coordinates))
        table.fresh = self.fresh
        return table

    def total(self, workers: Set[int] | None = None) -> Tensor:
        return _sum([self.gradients[worker] for worker in sorted(workers or self.gradients)])

    def change(self, answers: Mapping[int, Tensor], stiffness: Tensor | None = None) -> Change:
        """`stiffness` is the step times the Hessian's diagonal."""
        witnesses = self.fresh & answers.keys()
        after, before = (_sum([side[worker] for worker in sorted(witnesses)]) for side in (answers, self.gradients))
        witnessed = after.sub_(before).div_(self.holdings.share(witnesses))
        return Change(
            witnesses, witnessed, None if stiffness is None else stiffness * uncovered(self.holdings, witnesses)
        )

    def expect(self, workers: Set[int], change: Change) -> None:
        """They have been sent this step's end, and have not answered."""
        for worker, part in self._parts(workers, change).items():
            self._since[worker] = part.neg_()

    def advance(self, answers: Mapping[int, Tensor], change: Change) -> None:
        """To the step's end."""
        for worker, part in self._parts(self.gradients.keys() - answers.keys(), change).items():
            if (since := self._since.get(worker)) is not None:
                since.add_(part)
            self.gradients[worker] = part.add_(self.gradients[worker])
        self.replace(answers)

    def replace(self, answers: Mapping[int, Tensor]) -> None:
        """With answers for the present point."""
        self.gradients |= answers
        self.fresh = set(answers)
        for worker in answers:
            self._since.pop(worker, None)

    def correct(self, worker: int, late: Tensor) -> None:
        """A late answer takes the place of the estimate that was made for its point."""
        if (since := self._since.pop(worker, None)) is not None and worker not in self.fresh:
            self.gradients[worker] = since.add_(late)

    def _parts(self, workers: Set[int], change: Change) -> dict[int, Tensor]:
        """Each one's part of ŷ: by its rows of the first term, and by its columns of the second."""
        holdings = self.holdings
        work.charge(work.vectors(5 * len(workers), len(change.witnessed)))
        parts = {worker: holdings.rows[worker] * change.witnessed for worker in workers}
        if change.added is not None:
            unit = change.added / holdings.mass(self.gradients.keys() - change.witnesses).clamp_(min=1e-30)
            for worker, part in parts.items():
                part.addcmul_(unit, holdings.mass({worker}))
        for worker in workers & change.learnt.keys():
            parts[worker] += change.learnt[worker]
        return parts


def _sum(vectors: list[Tensor]) -> Tensor:
    work.charge(work.vectors(len(vectors), len(vectors[0])))
    total = torch.zeros_like(vectors[0])
    for vector in vectors:
        total += vector
    return total
