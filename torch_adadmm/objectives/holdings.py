"""How the rows and the columns are spread over the workers, and so how well some workers can stand for the others."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_adadmm.objectives.moments import Moments, merge_moments

UNLIKE = 0.1  # the squared distance of a worker's means from those of all rows, in standard deviations
CHANCE = 5  # times what that distance is on average where rows are dealt at random


@dataclass(frozen=True)
class Holdings:
    rows: Sequence[float]  # each worker's share of their weight
    squares: Tensor  # (workers, columns + 1): its share of each column's scatter, and last of the intercept's ones
    columns: Tensor  # of each coordinate
    unlike: frozenset[int]  # the workers whose rows are no sample of all, as when they are sorted

    @classmethod
    def of(cls, parts: Sequence[Moments], counts: Sequence[int], outputs: int, intercept: bool) -> Self:
        """`counts` are the workers' numbers of rows."""
        whole = merge_moments(parts)
        width, units = len(whole.mean), whole.variance.reciprocal().nan_to_num_(0.0, 0.0)
        squares, unlike = torch.zeros(len(parts), width + 1, dtype=torch.float32), set()
        for worker, part in enumerate(parts):
            if part.weight > 0:
                distances = (part.mean - whole.mean).square_().mul_(units)
                share = part.weight / whole.weight
                squares[worker] = share
                squares[worker, :width] = (share * (part.variance * units + distances)).where(units > 0, share)
                distance = max(
                    _distance_of_targets(part, whole), float(distances.sum()) / max(1, int(units.count_nonzero()))
                )
                if distance > UNLIKE + CHANCE * max(1, outputs - 1) / counts[worker]:
                    unlike.add(worker)
        columns = torch.cat([torch.arange(width).repeat(outputs), torch.full((outputs * intercept,), width)])
        return cls([part.weight / whole.weight for part in parts], squares, columns, frozenset(unlike))

    def restricted(self, coordinates: Tensor | None) -> Self:
        if coordinates is None:
            return self
        numbers = torch.arange(len(coordinates), device=coordinates.device)
        return replace(self, squares=self.squares[:, self.columns[coordinates]], columns=numbers)

    def share(self, workers: Collection[int]) -> float:
        """Of the rows."""
        return sum(self.rows[worker] for worker in sorted(workers))

    def mass(self, workers: Collection[int]) -> Tensor:
        """Their share of each coordinate's column."""
        return self.squares[sorted(workers)].sum(0)[self.columns].double()


def _distance_of_targets(part: Moments, whole: Moments) -> float:
    """For classes it is Pearson's χ² distance, which for two is the same thing."""
    if whole.class_weights:
        shares = zip(part.class_weights, whole.class_weights, strict=True)
        return sum((own / part.weight) ** 2 * whole.weight / total for own, total in shares if total) - 1
    ratio = (part.targets.mean - whole.targets.mean) / whole.targets.deviation if whole.targets.deviation else 0.0
    return ratio * ratio
