"""A worker's rows: it reads them, measures them and turns them into its fᵢ."""

import math
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from torch_adadmm.data import CellCounts, Doubt, Part, PartSummary, Rows, Source, count_part, try_part
from torch_adadmm.linalg.deflated import Deflated
from torch_adadmm.linalg.matrices.build import as_matrix, as_tensor
from torch_adadmm.losses import Loss, Shifted, make_loss
from torch_adadmm.objectives.base import Plane
from torch_adadmm.objectives.linear import LinearObjective
from torch_adadmm.objectives.moments import Moments, check_finite, summarise, summarise_each
from torch_adadmm.objectives.softmax import SoftmaxObjective
from torch_adadmm.objectives.state import LinearState, MultiplierState
from torch_adadmm.objectives.targets import TargetsObjective
from torch_adadmm.problems.folds.folds import ShardFolds
from torch_adadmm.problems.resumption import has_checkpoint_state
from torch_adadmm.problems.shards.held_out_sums import held_out_sums, histogram
from torch_adadmm.problems.shards.row_keys import row_keys
from torch_adadmm.problems.shards.target_sums import HeldOutTargets
from torch_adadmm.run.requests import (
    Deal,
    HeldOutSums,
    Load,
    Measure,
    Pose,
    Read,
    Recall,
    Score,
    ScoreRidges,
    ScoreTargets,
    Sizes,
)
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.worker.cores import share_of_cores, take_share_of_cores

MEDIAN_ROWS = 15  # any centre within the bulk of a column will do


def with_loss(settings: Settings, loss: str | None) -> Settings:
    if loss in (None, settings.problem.loss):
        return settings
    return replace(settings, problem=replace(settings.problem, loss=str(loss)))


class Shard:
    objective: Any  # a LinearObjective, a SoftmaxObjective or a TargetsObjective
    autograd = False
    _part: Part | None = None

    def __init__(self, origin: Source | Rows, worker: int, settings: Settings) -> None:
        self._origin, self._worker, self._settings = origin, worker, settings
        self._loss = make_loss(settings.problem.loss, settings.problem)

    def load(self, request: Load, device: torch.device) -> int:
        rows = self._origin if isinstance(self._origin, Rows) else self._encode(request)
        take_share_of_cores(self._settings, rows.entries + rows.target.size * (rows.target.ndim > 1))
        return self.hold(device, rows)

    def hold(self, device: torch.device, rows: Rows | None = None) -> int:
        """Puts these rows, or those that it was made with, on the device. Returns their number."""
        rows = rows or cast(Rows, self._origin)
        if isinstance(rows.features, Tensor) and rows.features.device.type == device.type:
            device = rows.features.device
        self._matrix = as_matrix(rows.features, self._settings.dtype, device)
        device = self._matrix.device
        self._targets = as_tensor(rows.target).to(device) if rows.target.ndim > 1 else None  # in their own type
        self._labels = torch.tensor(
            rows.target[:, 0] if rows.target.ndim > 1 else rows.target, dtype=torch.float64, device=device
        )
        self._row_weights = (
            torch.ones_like(self._labels) if rows.weights is None else self._labels.new_tensor(rows.weights)
        )
        self._offsets = None if rows.offsets is None else self._labels.new_tensor(rows.offsets)
        self._folds = ShardFolds(rows, self._worker, self._settings, device)
        # Rows from a file are let go once they are on the device. Those from memory can be hashed when asked.
        self._keys = row_keys(rows) if rows is not self._origin and has_checkpoint_state(self._settings) else None
        return len(self._labels)

    def count_cells(self, source: Source) -> CellCounts:
        return count_part(source, self._worker, self._settings.workers)

    def count_rows(self) -> Sizes | None:
        return self._folds.sizes()

    def deal(self, request: Deal) -> None:
        self._folds.follow(request)

    def measure(self, view: Measure) -> Moments | tuple[Moments, Tensor, Tensor | None]:
        self._adopt(view)
        return (self._measure(), *self._identify()) if view.identify else self._measure()

    def recall(self, request: Recall) -> None:
        if hasattr(self, "objective"):  # a new worker may be told of an earlier problem's before it has one
            multipliers = request.multipliers[self._worker].double()
            self.objective.restore_state(LinearState(MultiplierState(multipliers, request.sharpness), None))

    def read(self, request: Read) -> PartSummary | Doubt:
        self._origin, self._settings = request.source or self._origin, with_loss(self._settings, request.loss)
        self._loss = make_loss(self._settings.problem.loss, self._settings.problem)
        assert isinstance(self._origin, Source)
        self._part = None  # or it would hold its rows twice
        part = try_part(self._origin, self._worker, self._settings.workers, share_of_cores(self._settings))
        if isinstance(part, Doubt):
            return part
        self._part = part
        return part.summary

    def _encode(self, request: Load) -> Rows:
        assert request.schema is not None and self._part is not None
        return self._part.encode(request.schema)

    def _identify(self) -> tuple[Tensor, Tensor | None]:
        keys = torch.from_numpy(row_keys(self._origin) if isinstance(self._origin, Rows) else self._keys)
        return keys, self._folds.held_out_by if self._settings.problem.alpha == "cv" else None

    def _adopt(self, view: Measure) -> None:
        if self._targets is not None and view.target is not None:
            self._labels = self._targets[:, view.target].double().contiguous()
        self._view, self._target, self._weights = view, self._labels, self._weighted_by_class(view)
        if view.positive is not None:
            self._target = self._signs(view.positive)
        if self._offsets is not None and self._loss.of_residual:
            self._target = self._target - self._offsets
        if view.fold is not None:
            self._weights = self._weights * self._folds.trained_on(view)

    def _weighted_by_class(self, view: Measure) -> Tensor:
        if not view.class_weights:
            return self._row_weights
        return self._row_weights * self._labels.new_tensor(view.class_weights)[self._labels.long()]

    def _signs(self, positive: int) -> Tensor:
        return (self._labels == positive).double().mul_(2).sub_(1)

    def _all_targets(self, view: Measure) -> Tensor | None:
        """Less their offsets, if the view is of several."""
        if self._targets is None or view.target is not None:
            return None
        is_shifted = self._offsets is not None and self._loss.of_residual
        return self._targets - cast(Tensor, self._offsets)[:, None] if is_shifted else self._targets

    def _measure(self) -> Moments:
        weight, several = float(self._weights.sum()), self._all_targets(self._view)
        targets, by_class = summarise(self._target, self._weights), []
        if self._view.classes:
            by_class = self._labels.long().bincount(self._weights, self._view.classes).tolist()
        median = spread = None
        if weight > 0 and self._settings.strategy.newton and self._loss.supervised and several is None:
            rows = self._weights.nonzero()[:, 0]
            median, spread = self._matrix.middles(rows[:: math.ceil(len(rows) / MEDIAN_ROWS)])
        means, scatter = self._matrix.moments(self._weights)
        check_finite(scatter)
        moments = Moments(weight, means, scatter, targets, self._matrix.entries, tuple(by_class), median, spread)
        if several is not None and weight > 0:
            each = summarise_each(several, self._weights)
            moments = replace(moments, each=2 * each - 1 if self._loss.classifies else each)
        if self._offsets is None or self._loss.of_residual:
            return moments
        return replace(moments, offsets=summarise(self._offsets, self._weights))

    def _row_loss(self, weights: Tensor) -> Loss:
        loss = make_loss(self._settings.problem.loss, self._settings.problem)
        if self._offsets is None or loss.of_residual:
            return loss
        return Shifted(loss, self._offsets * (weights > 0))  # a row without weight might overflow

    def pose(self, request: Pose) -> tuple[Plane, ...] | float:
        settings, view = self._settings, self._view
        intercept = settings.problem.fit_intercept and self._loss.supervised
        features = request.columns.features(self._matrix, intercept)
        device = features.matrix.device
        if request.deflation is not None:
            features = Deflated(**vars(features), basis=request.deflation.to(device))
        weights = self._weights / request.total_weight
        if (several := self._all_targets(view)) is not None:
            self.objective = TargetsObjective(features, self._loss, several, weights)
            return self.objective.rounding
        share = max(float(weights.sum()), 1e-3 / settings.workers)  # a worker without rows still needs a metric
        typical = share * request.columns.typical_curvature(request.curvature, intercept).to(device)
        sketched = request.sketched and settings.strategy.sampled_hessian
        if view.classes and view.positive is None:
            classes = request.classes or range(view.classes)
            outputs = torch.bucketize(self._target, self._target.new_tensor(classes[:-1]))
            self.objective = SoftmaxObjective(features, len(classes), outputs, weights, typical, sketched)
            return (self.objective.plane_at(weights.new_tensor(request.constants)),)
        loss = self._row_loss(weights)
        loss.calibrate(request.curvature)
        self.objective = LinearObjective(features, loss, self._target, weights, typical, sketched)
        self.objective.keeping = request.keeping
        return self.objective.planes_at(request.constants)

    def score(self, request: Score | ScoreTargets | ScoreRidges) -> HeldOutSums:
        view, device = request.view or self._view, self._matrix.device
        held_out = self._folds.held_out(view)
        rows = (held_out & (self._row_weights > 0)).nonzero()[:, 0]
        if not isinstance(request, Score):
            several = cast(Tensor, self._all_targets(view))
            return HeldOutTargets(
                self._matrix, self._loss, several, self._row_weights, rows, int(held_out.sum())
            ).score(request)
        if self._targets is not None:
            self._labels = self._targets[:, view.target].double().contiguous()
        scores = self._matrix.times(request.coef.to(device).flatten(0, 1), precise=True)[:, rows]
        scores = scores.unflatten(0, request.intercept.shape) + request.intercept.to(device)[:, :, None]
        if self._offsets is not None:
            scores += self._offsets[rows]
        labels, weights = self._labels[rows], self._row_weights[rows]
        loss_weights = self._weighted_by_class(view)[rows]
        for label in request.unseen:
            loss_weights *= labels != label
        sums = held_out_sums(self._loss, scores, labels, weights, loss_weights, int(held_out.sum()))
        if request.ruler is None:
            return sums
        return replace(sums, histogram=histogram(scores[0, 0], labels, weights, *request.ruler))
