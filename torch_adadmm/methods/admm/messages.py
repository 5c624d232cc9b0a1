"""What the master and the workers say to each other. A worker answers each message with one Update."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_adadmm.curvature.metrics import Metric
from torch_adadmm.methods.admm.metric_rule import MetricRule
from torch_adadmm.objectives.base import Evidence


@dataclass(frozen=True)
class Stage:
    """The rules that all workers follow until the master begins a new stage. The paper's algorithm has only one."""

    version: int
    metric: MetricRule
    relaxation: float = 1.0  # a
    coordinates: Tensor | None = None  # the working set: what each vector of this stage holds, if not all
    master_dual: bool = False  # Algorithm 4


@dataclass(frozen=True)
class Begin:
    stage: Stage
    local: Tensor  # xᵢ
    dual: Tensor | None  # λᵢ; None asks for −∇fᵢ(xᵢ), which an exact solve would have left


@dataclass(frozen=True)
class Consensus:
    point: Tensor  # the paper's x₀
    check: Tensor | None = None  # a point at which the certificate needs this worker's evidence
    dual: Tensor | None = None  # λᵢ, where the master updates it (Algorithm 4)
    stiffness: Tensor | None = None  # for a straggler, to extrapolate the next consensus by


@dataclass(frozen=True)
class Check:
    """Asks for the evidence alone, at a point that is expected to be the answer."""

    point: Tensor


@dataclass(frozen=True)
class Carry:
    """Where a worker stands within a stage, for another holder of its rows to go on from."""

    begin: Begin
    metric: Metric | None  # Pᵢ, unless it is as in the carry before


@dataclass(frozen=True)
class Update:
    version: int
    local: Tensor  # xᵢ
    dual: Tensor | None  # λᵢ, unless the master updates it
    weighted: Tensor  # Pᵢxᵢ, so that the master need not hold each Pᵢ
    value: float  # fᵢ(xᵢ)
    metric: Metric | None = None  # in reply to Begin, Pᵢ. Later, its revision.
    evidence: Evidence | None = None
    inner_steps: int = 0

    def on_host(self) -> "Update":
        """The vectors come in one read, as each read from a device waits for it. The certifier fetches the evidence."""
        if self.local.is_cpu:
            return self
        vectors = [self.local, self.weighted] if self.dual is None else [self.local, self.weighted, self.dual]
        local, weighted, *dual = torch.stack(vectors).cpu()
        metric = self.metric and self.metric.on_host()
        return replace(self, local=local, weighted=weighted, dual=dual[0] if dual else None, metric=metric)
