"""The requests that set the workers up for a solve, and those that score its answer."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torch_adadmm import data
from torch_adadmm.objectives.base import Plane, add_planes
from torch_adadmm.objectives.scaling import Scaling
from torch_adadmm.team.request import Request, Worker


@dataclass(frozen=True)
class Locate(Request):
    """The answer is torchrun's number for your node."""

    stateful = False

    def answer(self, worker: Worker) -> str:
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
    column: str  # "group" or "fold"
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
class Score(Request):
    """The answer is each model's total loss on a fold's held-out rows, their weight, and how many it holds out."""

    coef: Tensor  # (models, outputs, features), in the data's own units
    intercept: Tensor
    unseen: tuple[int, ...] = ()  # classes that the fold did not train on. Their rows get no weight.

    def answer(self, worker: Worker) -> Any:
        return worker.host.score(self)


@dataclass(frozen=True)
class Appraise(Request):
    """The answer is the sums from which a model's score on a fold's held-out rows follows."""

    view: Measure
    coef: Tensor  # (outputs, features), in the data's own units
    intercept: Tensor
    ruler: tuple[float, float] | None = None  # the scores' mean and deviation, by which to bin them

    def answer(self, worker: Worker) -> Any:
        return worker.host.appraise(self)


@dataclass(frozen=True)
class Pose(Request):
    """Build your fᵢ on these columns. The answer is its Plane at each of the constant predictions."""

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

WIRE_TYPES = (Locate, Read, Tabulate, Load, CountRows, Sizes, Deal, Measure, Recall, Score, Appraise, Pose, PoseDual)
