"""What the master asks of the workers outside the iteration, and their answers."""

from dataclasses import dataclass

from torch import Tensor

from torch_adadmm import data
from torch_adadmm.admm.messages import Begin, Consensus, Stage, Update
from torch_adadmm.admm.metric import MetricRule
from torch_adadmm.losses import Targets
from torch_adadmm.objectives.base import Plane
from torch_adadmm.objectives.moments import Moments
from torch_adadmm.run.result import WorkerReport


@dataclass(frozen=True)
class Read:
    """Parse your part of the data. The answer is its PartSummary."""


@dataclass(frozen=True)
class Load:
    """Put your rows on your device. The answer is a WorkerReport."""

    schema: data.Schema | None = None  # None for data that is in memory already


@dataclass(frozen=True)
class Measure:
    """The answer is the Moments of your rows."""


@dataclass(frozen=True)
class Pose:
    """Build your fᵢ on the columns (x − center)·scale. The answer is its Plane at each constant prediction."""

    center: Tensor
    scale: Tensor
    variance: Tensor  # of the data's columns, about `center`
    total_weight: float
    curvature: float  # the loss's, on average
    constants: tuple[float, ...]


@dataclass(frozen=True)
class Tangent:
    """The answer is the Plane of your fᵢ at this point."""

    point: Tensor


@dataclass(frozen=True)
class Solved:
    update: Update
    busy_seconds: float


@dataclass(frozen=True)
class Refusal:
    """Comes in place of an answer, and carries the text of an InputError."""

    message: str


WIRE_TYPES = (
    *(Read, Load, Measure, Pose, Tangent, Solved, Refusal, WorkerReport, Moments, Targets, Plane),
    *(Begin, Consensus, Stage, MetricRule, Update),
    *data.WIRE_TYPES,
)
