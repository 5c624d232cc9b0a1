"""The working set of a folded concave penalty."""

import math

import torch
from torch import Tensor

from torch_adadmm.linalg.lazy import Lazy
from torch_adadmm.penalties.base import ModelPenalty
from torch_adadmm.penalties.concave import FoldedConcave
from torch_adadmm.working_sets.convex import HASTE, MOST, NEARLY, SLACK, WorkingSet

ROOM = 100  # for zeros, at least


class ConcaveSet(WorkingSet):
    """The non-zeros and the most promising zeros. A zero that no slope would move may still gain by a jump."""

    _whole: FoldedConcave
    penalty: FoldedConcave

    def for_convex(self, tangent: ModelPenalty) -> WorkingSet:
        return WorkingSet(tangent, self._step.reciprocal(), self._intercepts, self._max_matrix)

    @Lazy
    def _leverage(self) -> Tensor:
        """Where h is more concave than the loss is convex, a slope so many times too weak suffices for a jump."""
        return (self._step * self._whole.fold.concavity).clamp_(min=1).sqrt_()

    def promise(self, slope: Tensor) -> float:
        if self.coordinates is None:
            return 0.0
        return float(self._whole.kkt_violation(slope).mul_(self._leverage).index_fill_(0, self.coordinates, 0).max())

    def wants_change(self, point: Tensor, slope: Tensor | None) -> bool:
        """Once the first-order conditions fail by more outside the set than within it."""
        if self.coordinates is None or slope is None:
            return False
        gains = self._whole.least_subgradient(point, slope).square().mul_(self._step)
        inside = float(gains[self.coordinates].sum())
        return float(gains.index_fill_(0, self.coordinates, 0).sum()) > inside

    def choose(self, point: Tensor, slope: Tensor | None, by_diagonal: bool = False) -> None:
        assert slope is not None
        held = (point != 0) | (self._whole.net.l1 == 0)
        violation, count = self._whole.kkt_violation(slope).masked_fill_(held, 0), int(held.sum())
        merit = violation * self._leverage
        room, within_matrix = max(ROOM, count // 2), int(SLACK * self._max_matrix) - count
        if by_diagonal:
            room = max(room, min(HASTE * room, int((merit > NEARLY).sum())))
        elif within_matrix > count / 10:
            room = min(room, within_matrix)
        if count + room > MOST * len(point):
            self.adopt(None)
        else:
            rank = torch.where(violation > 1, merit, -1 / merit).masked_fill_(held, math.inf)  # a jump may fail
            self.adopt(rank.topk(count + room, sorted=False).indices.sort().values)
