"""What the master asks of the workers outside the iteration, and their answers."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torch_adadmm import data
from torch_adadmm.curvature.base import Sum
from torch_adadmm.curvature.metrics import METRICS
from torch_adadmm.losses import Targets
from torch_adadmm.methods.admm.ascent import requests as ascent
from torch_adadmm.methods.admm.messages import Begin, Check, Consensus, Stage, Update
from torch_adadmm.methods.admm.metric_rule import MetricRule
from torch_adadmm.objectives.autograd import Products
from torch_adadmm.objectives.base import KeptPlane, Plane, Share
from torch_adadmm.objectives.moments import Moments
from torch_adadmm.objectives.scaling import Scaling
from torch_adadmm.objectives.state import STATE_TYPES
from torch_adadmm.oracle import requests as newton
from torch_adadmm.run import handover
from torch_adadmm.run.result import WorkerReport


@dataclass(frozen=True)
class Read:
    """Parse your part of the data. The answer is its PartSummary, or a Doubt."""

    source: data.Source | None = None  # in place of your own, from now on
    loss: str | None = None  # likewise


@dataclass(frozen=True)
class Tabulate:
    """Survey your part: count what its cells hold. The answer is its Census."""

    source: data.Source


@dataclass(frozen=True)
class Load:
    """Put your rows on your device. The answer is a WorkerReport."""

    schema: data.Schema | None = None  # None for data that is in memory already


@dataclass(frozen=True)
class CountRows:
    """The answer is the Sizes of your rows' groups or given folds, or None if they have neither."""


@dataclass(frozen=True)
class Sizes:
    column: str  # "group" or "fold"
    numbers: np.ndarray  # distinct and ascending
    rows: np.ndarray  # how many have each
    hashed: bool = False  # there were too many, so the numbers are those of buckets


@dataclass(frozen=True)
class Deal:
    """Each of these groups is held out by this fold."""

    numbers: np.ndarray  # as in the Sizes of all rows
    folds: np.ndarray
    hashed: bool


@dataclass(frozen=True)
class Measure:
    """See your rows in this way from now on. The answer is their Moments."""

    classes: int = 0  # 0 for regression
    positive: int | None = None  # the class that stands against the rest. None asks for the softmax.
    class_weights: tuple[float, ...] = ()
    fold: int | None = None  # leave this fold's held-out rows aside
    dealt: tuple[Tensor, ...] = ()  # for each shard, its rows' folds, if an earlier attempt has dealt them
    identify: bool = False  # also answer with a hash of each row, and with the folds that you would deal, or None


@dataclass(frozen=True)
class Recall:
    """Go on from the hinge's multipliers of an earlier attempt."""

    multipliers: tuple[Tensor, ...]  # for each shard
    sharpness: float


@dataclass(frozen=True)
class Score:
    """The answer is each model's total loss on a fold's held-out rows, their weight, and how many it holds out."""

    coef: Tensor  # (models, outputs, features), in the data's own units
    intercept: Tensor
    unseen: tuple[int, ...] = ()  # classes that the fold did not train on. Their rows get no weight.


@dataclass(frozen=True)
class Appraise:
    """The answer is the sums from which a model's score on a fold's held-out rows follows."""

    view: Measure
    coef: Tensor  # (outputs, features), in the data's own units
    intercept: Tensor
    ruler: tuple[float, float] | None = None  # the scores' mean and deviation, by which to bin them


@dataclass(frozen=True)
class Pose:
    """Build your fᵢ on these columns. The answer is its Plane at each of the constant predictions."""

    columns: Scaling
    total_weight: float
    curvature: float  # the loss's, on average
    constants: tuple[float, ...] = ()
    sketched: bool = False  # a costly Hessian may come from a sample of the rows
    deflation: Tensor | None = None  # orthonormal rows, to be projected out of the data
    keeping: bool = False  # the master saves the hinge's multipliers
    classes: tuple[int, ...] = ()  # those that a softmax has an output for. The others' rows have no weight.


@dataclass(frozen=True)
class Tilt:
    """The answer is the slope of your fᵢ along the intercept, at a constant prediction."""

    constant: float


@dataclass(frozen=True)
class Spectrum:
    """The answer is a pair of bounds on the eigenvalues of your fᵢ's Hessian, at any point."""


@dataclass(frozen=True)
class PoseDual:
    """Build your fᵢ of the dual problem, from your columns and their part of the penalty."""

    l1: Tensor
    l2: Tensor
    bounds: tuple[Tensor, Tensor] | None
    curvature: float
    coef: Tensor | None = None  # where to start


@dataclass(frozen=True)
class Tangent:
    """The answer is your Evidence at this point, which has all the coordinates. It ends the stage."""

    point: Tensor


@dataclass(frozen=True)
class Solved:
    update: Update
    busy_seconds: float
    solved: bool = True  # if not, it only began a stage or gave evidence


@dataclass(frozen=True)
class Answered:
    """To a Request."""

    answer: object
    busy_seconds: float


@dataclass(frozen=True)
class Blank:
    """Comes in place of an update, from a new worker that has begun no stage."""


@dataclass(frozen=True)
class Refusal:
    """Comes in place of an answer, and carries the text of an InputError."""

    message: str


# These set a shard up, each on those before it. So a new holder needs the latest one of each kind, in this order.
LASTING = (Read, Load, Deal, Measure, Pose, PoseDual, Recall)

WIRE_TYPES = (
    *(Read, Tabulate, Load, Measure, Score, Appraise, Pose, PoseDual, Tilt, Spectrum, Tangent, Products),
    *(Solved, Answered, Blank, Refusal, WorkerReport, Scaling, Moments, Targets, Plane, Share),
    *(Begin, Check, Consensus, Stage, MetricRule, Update, Sum, *METRICS.values()),
    *(Recall, KeptPlane, CountRows, Sizes, Deal),
    *STATE_TYPES,
    *newton.WIRE_TYPES,
    *handover.WIRE_TYPES,
    *ascent.WIRE_TYPES,
    *data.WIRE_TYPES,
)
