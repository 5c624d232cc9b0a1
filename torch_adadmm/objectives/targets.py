"""fᵢ of each of many targets on the same rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.linalg.device_memory import zeros
from torch_adadmm.linalg.features import Features
from torch_adadmm.losses import Loss
from torch_adadmm.objectives.rows import rounding_of

TILE, GPU_TILE = 2**17, 2**26  # rows × targets whose losses are worked out at once
WIDEST, LOWEST = 256, 512  # targets and rows of a tile on a CPU


@dataclass
class Tangents:
    """The values and the gradients of some targets' losses, with a row for each."""

    values: Tensor
    slopes: Tensor

    def __getitem__(self, rows: Tensor) -> "Tangents":
        return Tangents(self.values[rows], self.slopes[rows])

    def __setitem__(self, rows: Tensor, other: "Tangents") -> None:
        self.values[rows], self.slopes[rows] = other.values, other.slopes


def targets_of(labels: Tensor, which: np.ndarray, loss: Loss) -> Tensor:
    """Some columns of the labels, as rows in float64. A classifier's 0 and 1 become −1 and +1."""
    is_run = which[-1] - which[0] + 1 == len(which)
    y = labels[:, which[0] : which[-1] + 1] if is_run else labels[:, torch.tensor(which, device=labels.device)]
    return y.T.double().mul(2).sub_(1) if loss.classifies else y.T.double()


def runs_of(count: int, length: int) -> Iterator[slice]:
    return (slice(start, min(count, start + length)) for start in range(0, count, length))


class TargetsObjective:
    """Σ weightⱼ·loss(aⱼ·xₖ, yⱼₖ) for each target k, with a smooth loss. One pass serves them all."""

    def __init__(self, features: Features, loss: Loss, labels: Tensor, weights: Tensor) -> None:
        """`labels` are (rows, targets), of any type."""
        self.device, self._features, self._loss = weights.device, features, loss
        self._labels, self._weights = labels, weights
        self._may_overflow = loss.link == "log"  # in a row without weight, which no step is judged by

    @property
    def rounding(self) -> float:
        """As a RowObjective's."""
        matrix = self._features.matrix
        return rounding_of(torch.finfo(matrix.dtype).eps, matrix.entries * self._labels.shape[1]) * matrix.dense

    def tangents(self, which: np.ndarray, points: Tensor, precise: bool) -> Tangents:
        """At a point for each of some targets, which ascend. A vector holds a constant prediction for each."""
        whole, count = self._features, len(which)
        total = Tangents(points.new_zeros(count), zeros((count, whole.size), self.device))
        if points.is_cpu:
            height = max(LOWEST, TILE // max(min(count, WIDEST), whole.size // 8))
        else:
            height = next(whole.matrix.blocks(), slice(1)).stop
        for rows, matrix in whole.matrix.tiles(height, precise):
            features, weights = replace(whole, matrix=matrix), self._weights[rows]
            for some in runs_of(count, max(8, (TILE if points.is_cpu else GPU_TILE) // max(1, len(weights)))):
                t = points[some, None] if points.ndim == 1 else features.times(points[some], precise)
                y = targets_of(self._labels[rows], which[some], self._loss)
                losses, slopes = self._loss.evaluate(t * (weights > 0) if self._may_overflow else t, y)
                work.charge(work.ROW * y.numel())
                total.values[some] += losses @ weights
                total.slopes[some] += features.transposed_times(slopes.mul_(weights), precise)
        return total

    def gram(self) -> Tensor:
        """Of the columns, without the intercept."""
        return replace(self._features, intercept=False).gram(self._weights)

    def root(self) -> Tensor:
        """Its rows that have weight, times the root of that: an R whose RᵀR is the Gram matrix."""
        features, used = self._features, self._weights.nonzero()[:, 0]
        rows = features.matrix.rows(used).double()
        return rows.sub_(features.center).mul_(features.scale).mul_(self._weights[used, None].sqrt())

    def save_state(self) -> None:
        """It learns nothing from round to round."""
