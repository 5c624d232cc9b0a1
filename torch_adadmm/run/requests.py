"""The requests that set the workers up for a solve, and those that score its answer."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_adadmm import data
from torch_adadmm.objectives.base import Plane, add_planes
from torch_adadmm.objectives.scaling import Scaling
from torch_adadmm.team.request import Request, Worker


@dataclass(frozen=True)
class Locate(Request):
    """The answer is torchrun's number for your node."""

    stateful = False

    def answer(self, worker: Worker | None) -> str:
        return os.environ.get("GROUP_RANK", "")


@dataclass(frozen=True)
class Read(Request):
    """Parse your part of the data. The answer is its PartSummary, or a Doubt."""

    source: data.Source | None = None  # in place of your own, from now on
    loss: str | None = None  # likewise

    def answer(self, worker: Worker) -> Any:
        return worker.host.read(self)


@dataclass(frozen=True)
class Tabulate(Request):
    """Count what the cells of your part hold. The answer is its CellCounts."""

    source: data.Source

    def answer(self, worker: Worker) -> Any:
        return worker.host.count_cells(self.source)


@dataclass(frozen=True)
class Load(Request):
    """Put your rows on your device. The answer is a WorkerReport."""

    schema: data.Schema | None = None  # None for data that is in memory already

    def answer(self, worker: Worker) -> Any:
        return worker.load(self)


@dataclass(frozen=True)
class CountRows(Request):
    """The answer is the Sizes of your rows' groups or given folds, or None if they have neither."""

    def answer(self, worker: Worker) -> Any:
        return worker.host.count_rows()


@dataclass(frozen=True)
class Sizes:
    column: str  # "group" or "fold", or "split" for training sets that the caller has given
    numbers: np.ndarray  # distinct and ascending
    rows: np.ndarray  # how many have each
    hashed: bool = False  # there were too many, so the numbers are those of buckets


@dataclass(frozen=True)
class Deal(Request):
    """Each of these groups is held out by this fold."""

    numbers: np.ndarray  # as in the Sizes of all rows
    folds: np.ndarray
    hashed: bool

    def answer(self, worker: Worker) -> Any:
        return worker.host.deal(self)


@dataclass(frozen=True)
class Measure(Request):
    """See your rows in this way from now on. The answer is their Moments."""

    classes: int = 0  # 0 for regression
    positive: int | None = None  # the class that stands against the rest. None asks for the softmax.
    class_weights: tuple[float, ...] = ()
    fold: int | None = None  # leave this fold's held-out rows aside
    dealt: tuple[Tensor, ...] = ()  # for each shard, its rows' folds, if an earlier attempt has dealt them
    identify: bool = False  # also answer with a hash of each row, and with the folds that you would deal, or None
    target: int | None = None  # of several, the only one to see

    def answer(self, worker: Worker) -> Any:
        return worker.host.measure(self)


@dataclass(frozen=True)
class Recall(Request):
    """Go on from the hinge's multipliers of an earlier attempt."""

    multipliers: tuple[Tensor, ...]  # for each shard
    sharpness: float

    def answer(self, worker: Worker) -> Any:
        return worker.host.recall(self)


@dataclass(frozen=True)
class HeldOutSums:
    """Weighted sums over held-out rows. Each tensor but the histogram has an entry for each model."""

    held_out: int  # how many rows there are
    rows: int  # how many of them have weight
    weight: float
    loss_weight: float  # with the classes' weights, and without the unseen classes. Only the losses go by it.
    losses: Tensor
    fits: Tensor  # the squared errors, or for a classifier the weight of the rows that it gets right
    means: Tensor  # of the target, or of a classifier's first score
    scatters: Tensor  # the squared deviations from those
    histogram: Tensor | None = None  # (2, bins): each class's weight by score, if a ruler was given

    @classmethod
    def pooled(cls, parts: Sequence["HeldOutSums"]) -> "HeldOutSums":
        """Of the rows of all the parts."""
        weights, weight = parts[0].means.new_tensor([part.weight for part in parts]), sum(part.weight for part in parts)
        means = _stacked(part.means for part in parts)
        mean = weights @ means / (weight or 1.0)
        histograms = [part.histogram for part in parts if part.histogram is not None]
        return cls(
            held_out=sum(part.held_out for part in parts),
            rows=sum(part.rows for part in parts),
            weight=weight,
            loss_weight=sum(part.loss_weight for part in parts),
            losses=_stacked(part.losses for part in parts).sum(0),
            fits=_stacked(part.fits for part in parts).sum(0),
            means=mean,
            scatters=_stacked(part.scatters for part in parts).sum(0) + weights @ (means - mean).square(),
            histogram=_stacked(histograms).sum(0) if histograms else None,
        )

    def by_model(self) -> list["HeldOutSums"]:
        models = zip(self.losses, self.fits, self.means, self.scatters, strict=True)
        return [
            replace(self, losses=loss, fits=fit, means=mean, scatters=scatter) for loss, fit, mean, scatter in models
        ]


def _stacked(parts: Iterable[Tensor]) -> Tensor:
    return torch.stack(list(parts))


class Scoring(Request):
    """Any request for HeldOutSums."""

    def answer(self, worker: Worker) -> Any:
        return worker.host.score(self)

    def total(self, answers: Sequence[HeldOutSums]) -> HeldOutSums:
        return HeldOutSums.pooled(answers)


@dataclass(frozen=True)
class Score(Scoring):
    """The answer is the HeldOutSums of these models on a fold's held-out rows."""

    coef: Tensor  # (models, outputs, features), in the data's own units
    intercept: Tensor  # (models, outputs)
    unseen: tuple[int, ...] = ()  # classes that the fold did not train on. Their rows' losses do not count.
    view: Measure | None = None  # the fold's, unless it is the latest. It may be as large as a column of the data.
    ruler: tuple[float, float] | None = None  # the mean and the deviation of the first model's scores, to bin them by


@dataclass(frozen=True)
class ScoreEach(Scoring):
    """The answer is the HeldOutSums of some of many targets, each of which counts as a model."""

    which: np.ndarray
    view: Measure | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class ScoreTargets(ScoreEach):
    coef: Tensor  # (targets, features), in the data's own units
    intercept: Tensor


@dataclass(frozen=True)
class ScoreRidges(ScoreEach):
    """A target's coefficients at an alpha are pulls / (spectrum + alpha) in the basis. The sums have a row for each."""

    columns: Scaling
    basis: Tensor  # (rank, features)
    spectrum: Tensor
    pulls: Tensor  # (targets, rank)
    constants: Tensor  # the predictions at the columns' centre
    alphas: Tensor  # (alphas, targets)


@dataclass(frozen=True)
class Pose(Request):
    """Build your fᵢ on these columns. The answer is its Plane at each of the constant predictions.

    With several targets, it is the rounding of a rough pass.
    """

    columns: Scaling
    total_weight: float
    curvature: float  # the loss's, on average
    constants: tuple[float, ...] = ()
    sketched: bool = False  # a costly Hessian may come from a sample of the rows
    deflation: Tensor | None = None  # orthonormal rows, to be projected out of the data
    keeping: bool = False  # the master saves the hinge's multipliers
    classes: tuple[int, ...] = ()  # those that a softmax has an output for. The others' rows have no weight.

    def answer(self, worker: Worker) -> Any:
        return worker.host.pose(self)

    def total(self, answers: Sequence[Sequence[Plane]]) -> list[Plane]:
        return [add_planes(planes) for planes in zip(*answers, strict=True)]


@dataclass(frozen=True)
class PoseDual(Request):
    """Build your fᵢ of the dual problem, from your columns and their part of the penalty."""

    l1: Tensor
    l2: Tensor
    bounds: tuple[Tensor, Tensor] | None
    curvature: float
    coef: Tensor | None = None  # where to start

    def answer(self, worker: Worker) -> Any:
        return worker.host.pose_dual(self)


# These set a shard up, each on those before it. So a new holder needs the latest one of each kind, in this order.
LASTING = (Read, Load, Deal, Measure, Pose, PoseDual, Recall)

WIRE_TYPES = (
    Locate,
    Read,
    Tabulate,
    Load,
    CountRows,
    Sizes,
    Deal,
    Measure,
    Recall,
    Score,
    ScoreTargets,
    ScoreRidges,
    HeldOutSums,
    Pose,
    PoseDual,
)
