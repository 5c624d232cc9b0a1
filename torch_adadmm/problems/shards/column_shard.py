"""A worker's columns, when the features are split: it reads every row, and keeps its own block of columns."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_adadmm.data import CellCounts, Doubt, Part, PartSummary, Rows, Source, count_part, try_part
from torch_adadmm.linalg.matrices.build import as_matrix
from torch_adadmm.losses import LOSSES, Targets
from torch_adadmm.objectives.dual import DualObjective
from torch_adadmm.objectives.moments import Moments
from torch_adadmm.objectives.scaling import Scaling
from torch_adadmm.penalties.elastic_net import ElasticNet
from torch_adadmm.problems.shards.shard import with_loss
from torch_adadmm.run.requests import Load, Measure, PoseDual, Read
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.worker.cores import share_of_cores, take_share_of_cores


class ColumnShard:
    objective: DualObjective
    autograd = False
    _part: Part | None = None

    def __init__(self, origin: Source | Rows, worker: int, settings: Settings) -> None:
        self._origin, self._worker, self._settings = origin, worker, settings

    def load(self, request: Load, device: torch.device) -> int:
        rows = self._origin
        if not isinstance(rows, Rows):
            assert request.schema is not None and self._part is not None
            rows = self._part.encode(request.schema)
        cuts = np.linspace(0, rows.features.shape[1], self._settings.workers + 1).astype(int)
        self._block = slice(cuts[self._worker], cuts[self._worker + 1])
        weights = np.ones(len(rows.target)) if rows.weights is None else rows.weights
        used = np.flatnonzero(weights)
        own = (sparse.csr_array(rows.features) if sparse.issparse(rows.features) else rows.features)[:, self._block]
        take_share_of_cores(self._settings, rows.entries / self._settings.workers)
        self._matrix = as_matrix(own[used], self._settings.dtype, device)
        target = rows.target[used]
        self._target = torch.tensor(2 * target - 1 if LOSSES[self._settings.problem.loss].classifies else target)
        self._offsets = None if rows.offsets is None else torch.tensor(rows.offsets[used])
        self._weights = torch.tensor(weights[used] / weights.sum(), device=device)
        return len(used)

    def count_cells(self, source: Source) -> CellCounts:
        return count_part(source, self._worker, self._settings.workers)

    def read(self, request: Read) -> PartSummary | Doubt:
        self._origin, self._settings = request.source or self._origin, with_loss(self._settings, request.loss)
        assert isinstance(self._origin, Source)
        self._part = None  # or it would hold its rows twice
        if isinstance(part := try_part(self._origin, 0, 1, share_of_cores(self._settings)), Doubt):
            return part
        self._part = part
        return part.summary

    def measure(self, view: Measure) -> tuple[Scaling, Tensor, Tensor, Tensor | None]:
        """Its columns, and the targets, the weights and the offsets, which the master's term needs."""
        problem = self._settings.problem
        mean, scatter = self._matrix.moments(self._weights)
        moments = Moments(1.0, mean, scatter, Targets(0, 0, 0))
        self._columns = Scaling.of(moments, problem.fit_intercept, problem.standardize)
        return self._columns, self._target.double(), self._weights, self._offsets

    def pose_dual(self, request: PoseDual) -> None:
        def own(vector: Tensor) -> Tensor:
            return vector[self._block].to(self._matrix.device)

        bounds = request.bounds and (own(request.bounds[0]), own(request.bounds[1]))
        self.objective = DualObjective(
            self._columns.features(self._matrix, intercept=False),
            ElasticNet(own(request.l1), own(request.l2), bounds),
            1 / self._columns.typical_curvature(request.curvature, intercept=False),
            1 / (request.curvature * self._settings.workers * self._weights),
            None if request.coef is None else own(request.coef),
        )
