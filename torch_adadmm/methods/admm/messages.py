"""What the master and the workers say to each other. A worker answers each message with one Update."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_adadmm.curvature.block_metric import BlockMetric
from torch_adadmm.curvature.metrics import Metric
from torch_adadmm.methods.admm.block_rule import BlockRule
from torch_adadmm.methods.admm.metric_rule import MetricRule, RidgeShares
from torch_adadmm.objectives.base import Evidence, is_evidence
from torch_adadmm.objectives.rows import Costs
from torch_adadmm.objectives.state import MultiplierState
from torch_adadmm.team.request import Request, Worker, fits


@dataclass(frozen=True)
class Stage:
    """The rules that all workers follow until the master begins a new stage. The paper's algorithm has only one."""

    version: int
    metric: MetricRule
    relaxation: float = 1.0  # a
    coordinates: Tensor | None = None  # the working set: what each vector of this stage holds, if not all
    master_dual: bool = False  # Algorithm 4
    packed: bool = False  # an update holds only the sum Pᵢxᵢ + λᵢ, which is all that the consensus depends on
    accelerated: bool = False  # by Anderson's method. The answer to Begin is then the first round.
    costed: bool = False  # the answer to Begin has the worker's costs


class StageRequest(Request):
    """The answer is an Update, or None from a new worker, which has begun no stage."""

    timed = solves = True

    def answer(self, worker: Worker) -> "Update | None":
        update: Update | None = worker.session.answer(self, worker.objective)
        return update

    def inner_steps(self, answer: Any) -> int:
        return int(answer.inner_steps)


@dataclass(frozen=True)
class Begin(StageRequest):
    stage: Stage
    local: Tensor  # xᵢ
    dual: Tensor | None  # λᵢ; None asks for −∇fᵢ(xᵢ), which an exact solve would have left
    slope: Tensor | None = None  # of the whole objective. A worker adds its share to −∇fᵢ, so that the consensus rests.
    effort: float = 0.0  # as in a Consensus

    def accepts(self, answer: object) -> bool:
        return _is_update(answer, len(self.local), 0)


@dataclass(frozen=True)
class Consensus(StageRequest):
    point: Tensor  # the paper's x₀
    check: Tensor | None = None  # a point at which the certificate needs this worker's evidence
    dual: Tensor | None = None  # λᵢ, where the master updates it (Algorithm 4)
    size: int = 0  # of the whole model, which the evidence covers
    weights: tuple[float, ...] = ()  # of the worker's latest rounds, in the mix that Anderson's method goes on from
    effort: float = 0.0  # of the local solve in an accelerated round, unless it is to be as the user has set it
    rough: bool = False  # the evidence may come from a pass in the data's own precision

    is_update = True

    def accepts(self, answer: object) -> bool:
        return answer is None or _is_update(answer, len(self.point), self.size)


@dataclass(frozen=True)
class Check(StageRequest):
    """Asks for the evidence alone, at a point that is expected to be the answer."""

    point: Tensor
    size: int

    def accepts(self, answer: object) -> bool:
        return answer is None or _is_update(answer, len(self.point), self.size)


@dataclass(frozen=True)
class Carry:
    """Where a worker stands within a stage, for another holder of its rows to go on from."""

    begin: Begin
    metric: Metric | None  # Pᵢ, unless it is as in the carry before


@dataclass(frozen=True)
class Update:
    version: int
    local: Tensor | None  # xᵢ, unless the update is packed
    dual: Tensor | None  # λᵢ, unless it is packed or the master updates it
    weighted: Tensor  # Pᵢxᵢ, so that the master need not hold each Pᵢ. If packed, plus λᵢ.
    value: float  # fᵢ(xᵢ)
    metric: Metric | None = None  # in reply to Begin, Pᵢ. Later, its revision.
    evidence: Evidence | None = None
    inner_steps: int = 0
    kept: MultiplierState | None = None  # now and then, for a checkpoint. It rides along, so that nobody waits for it.
    products: tuple[float, ...] = ()  # of this round's residual with those of the latest rounds, in the norm of Pᵢ
    costs: Costs | None = None

    def is_finite(self) -> bool:
        """Evidence may be infinite, at a wild point. The certifier sees to that."""
        parts = self.local, self.weighted, self.dual, *(self.metric.tensors().values() if self.metric else ())
        return math.isfinite(self.value + sum(float(part.sum()) for part in parts if part is not None))


def _is_update(answer: object, size: int, whole_size: int) -> bool:
    """`size` is that of the working set."""
    return (
        isinstance(answer, Update)
        and isinstance(answer.value, float)
        and (answer.local is None or fits(answer.local, size))
        and fits(answer.weighted, size)
        and (answer.dual is None or fits(answer.dual, size))
        and (answer.metric is None or (isinstance(answer.metric, Metric) and answer.metric.has_size(size)))
        and (answer.kept is None or isinstance(getattr(answer.kept, "multipliers", None), Tensor))
        and isinstance(answer.products, tuple)
        and all(isinstance(product, float) for product in answer.products)
        and (answer.costs is None or isinstance(answer.costs, Costs))
        and (answer.evidence is None or is_evidence(answer.evidence, whole_size))
    )


WIRE_TYPES = (Begin, Check, Consensus, Stage, MetricRule, RidgeShares, BlockRule, BlockMetric, Update)
