"""A worker's rows: it reads them, measures them and turns them into its fᵢ."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_adadmm.data import Rows, Source, read_part
from torch_adadmm.losses import LOSSES, Targets
from torch_adadmm.objectives.base import Plane
from torch_adadmm.objectives.dense import DenseMatrix
from torch_adadmm.objectives.features import Features
from torch_adadmm.objectives.linear import LinearObjective
from torch_adadmm.objectives.matrix import Matrix
from torch_adadmm.objectives.moments import Moments
from torch_adadmm.objectives.sparse import SparseMatrix
from torch_adadmm.run.requests import Load, Measure, Pose, Read
from torch_adadmm.run.settings import Settings

FAR = 30  # standard deviations from 0. Centring such a column on the fly would cancel too many digits.


def as_matrix(features: Any, dtype: str, device: torch.device) -> Matrix:
    """Shares the caller's memory where the type and the device allow."""
    if sparse.issparse(features):
        return SparseMatrix(sparse.csr_array(features).astype(dtype, copy=False), device)
    if isinstance(features, np.ndarray) and not features.flags.writeable:
        with warnings.catch_warnings(action="ignore"):  # torch warns of a write that never comes
            features = torch.from_numpy(features)
    return DenseMatrix(torch.as_tensor(features, dtype=getattr(torch, dtype), device=device))


class Shard:
    objective: LinearObjective

    def __init__(self, origin: Source | Rows, worker: int, settings: Settings) -> None:
        self._origin, self._worker, self._settings = origin, worker, settings
        self._loss = LOSSES[settings.problem.loss]()

    def load(self, request: Load, device: torch.device) -> int:
        rows = self._origin if isinstance(self._origin, Rows) else self._encode(request)
        self._matrix = as_matrix(rows.features, self._settings.dtype, device)
        target = torch.tensor(rows.target, dtype=torch.float64, device=device)
        self._target = 2 * target - 1 if self._loss.classifies else target
        self._weights = torch.ones_like(target) if rows.weights is None else target.new_tensor(rows.weights)
        return len(target)

    def answer(self, request: object) -> object:
        match request:
            case Read():
                assert isinstance(self._origin, Source)
                self._part = read_part(self._origin, self._worker, self._settings.workers)
                return self._part.summary
            case Measure():
                return self._measure()
            case Pose():
                return self._pose(request)
        raise TypeError(f"unexpected request: {type(request).__name__}")

    def _encode(self, request: Load) -> Rows:
        assert request.schema is not None
        return self._part.encode(request.schema)

    def _measure(self) -> Moments:
        weight = float(self._weights.sum())
        targets = Targets(0.0, math.inf, -math.inf)
        if weight > 0:
            low, high = self._target[self._weights > 0].aminmax()
            targets = Targets(float(self._weights @ self._target) / weight, float(low), float(high))
        return Moments(weight, *self._matrix.moments(self._weights), targets)

    def _pose(self, request: Pose) -> tuple[Plane, ...]:
        matrix, intercept = self._matrix, self._settings.problem.fit_intercept
        center, scale, variance = (v.to(matrix.device) for v in (request.center, request.scale, request.variance))
        far = (center.square() > FAR**2 * variance) & (scale > 0)
        if far.any():
            shift = (center * far).to(matrix.dtype).double()
            matrix, center = matrix.shifted(shift), center - shift
        weights = self._weights / request.total_weight
        share = max(float(weights.sum()), 1e-3 / self._settings.workers)  # a worker without rows still needs a metric
        typical = share * typical_curvature(scale, variance, request.curvature, intercept)
        features = Features(matrix, center, scale, intercept)
        self.objective = LinearObjective(features, self._loss, self._target, weights, typical)
        return tuple(self.objective.plane_at(torch.full_like(weights, constant)) for constant in request.constants)


def typical_curvature(scale: Tensor, variance: Tensor, curvature: float, intercept: bool) -> Tensor:
    """The Hessian's diagonal over all rows, if each had the same curvature. An empty column counts as a unit one."""
    spread = torch.where(scale > 0, variance * scale.square(), 1.0)
    return curvature * (torch.cat([spread, spread.new_ones(1)]) if intercept else spread)
