"""A worker's rows: it reads them, measures them and turns them into its fᵢ."""

import math

import torch

from torch_adadmm.data import Rows, Source, read_part
from torch_adadmm.losses import LOSSES, Targets, make_loss
from torch_adadmm.objectives.base import Plane
from torch_adadmm.objectives.build import as_matrix, centred_features
from torch_adadmm.objectives.deflated import Deflated
from torch_adadmm.objectives.linear import LinearObjective
from torch_adadmm.objectives.moments import Moments
from torch_adadmm.run.cores import take_share_of_cores
from torch_adadmm.run.requests import Constants, Load, Measure, Pose, Read, Spectrum
from torch_adadmm.run.settings import Settings


class Shard:
    objective: LinearObjective

    def __init__(self, origin: Source | Rows, worker: int, settings: Settings) -> None:
        self._origin, self._worker, self._settings = origin, worker, settings
        self._loss = LOSSES[settings.problem.loss]

    def load(self, request: Load, device: torch.device) -> int:
        rows = self._origin if isinstance(self._origin, Rows) else self._encode(request)
        take_share_of_cores(self._settings, rows.entries)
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
            case Constants():
                return self.objective.planes_at(request.constants)
            case Spectrum():
                return self.objective.spectrum()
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
        return Moments(weight, *self._matrix.moments(self._weights), targets, self._matrix.entries)

    def _pose(self, request: Pose) -> tuple[Plane, ...]:
        intercept = self._settings.problem.fit_intercept and self._loss.supervised
        features = centred_features(self._matrix, request.columns, intercept)
        device = features.matrix.device
        if request.deflation is not None:
            features = Deflated(**vars(features), basis=request.deflation.to(device))
        weights = self._weights / request.total_weight
        share = max(float(weights.sum()), 1e-3 / self._settings.workers)  # a worker without rows still needs a metric
        typical = share * request.columns.typical_curvature(request.curvature, intercept).to(device)
        loss = make_loss(self._settings.problem.loss, self._settings.problem)
        sketched = self._settings.admm.rho == "auto" and self._settings.solver.name != "closed_form"
        self.objective = LinearObjective(
            features, loss, self._target, weights, typical, sketched and self._loss.supervised
        )
        return self.objective.planes_at(request.constants)
