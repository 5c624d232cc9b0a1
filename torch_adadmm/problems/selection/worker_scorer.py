"""Scores the folds' models by the workers' sums over their held-out rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torch_adadmm.data import Rows
from torch_adadmm.errors import InputError
from torch_adadmm.linalg.moving import HOST
from torch_adadmm.problems.linear.supervised import coefficients
from torch_adadmm.problems.selection.fold_paths import FoldPath
from torch_adadmm.problems.shards.shard import Shard
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.requests import HeldOutSums, Measure, Score
from torch_adadmm.run.result import PathPoint, Report
from torch_adadmm.run.settings import Settings

Ask = Callable[[Any, Measure], Any]  # from a request for HeldOutSums, and how its models saw the rows

SCORED = 2**20  # coefficients and predictions in one request


@dataclass(frozen=True)
class _Scored:
    """One model of one fold."""

    view: Measure
    point: PathPoint
    sums: HeldOutSums


class WorkerScorer:
    def __init__(self, cluster: Cluster, classes: int, ask: Ask) -> None:
        """`classes` is 0 for regression."""
        self._cluster, self._classes, self._ask = cluster, classes, ask
        self._scored: dict[float, dict[int, _Scored]] = {}  # by alpha and fold
        self.weights: dict[int, float] = {}  # that each fold holds out, or 0 if it says nothing about alpha
        self.reports: list[Report] = []

    def losses(self, path: FoldPath) -> np.ndarray:
        """Each model's mean held-out loss, or zeros if the fold has no say.

        A row of an absent class does not count: no alpha predicts it, and its loss has no bound.
        """
        sums = self._sums(path)
        for point, own in zip(path.points, sums, strict=True):
            self._scored.setdefault(point.alpha, {})[path.fold] = _Scored(path.view, point, own)
        self.reports += (point.report for point in path.points)
        is_constant = path.is_constant or self._classes - len(path.absent) == 1
        if not (is_constant or sums[0].held_out):
            raise InputError(f"Fold {path.fold} holds out no rows. Lower problem.folds or workers.")
        self.weights[path.fold] = 0.0 if is_constant else sums[0].loss_weight
        if not self.weights[path.fold]:
            return np.zeros(len(sums))
        return np.array([float(own.losses) / own.loss_weight for own in sums])

    def sums_at(self, alpha: float, fold: int) -> HeldOutSums:
        return self._scored[alpha][fold].sums

    def figures(self, alpha: float) -> dict[str, float] | None:
        """R² and accuracy are those of all held-out rows. The AUC is the folds' mean, as their scores differ."""
        folds = [fold for fold in self._scored.get(alpha, {}).values() if fold.sums.weight]
        if not folds:
            return None
        total = HeldOutSums.pooled([fold.sums for fold in folds])
        if not self._classes:
            scatter = float(total.scatters)
            return {"rows": total.rows, "r2": 1 - float(total.fits) / scatter if scatter else math.nan}
        figures = {"rows": total.rows, "accuracy": float(total.fits) / total.weight}
        if self._classes == 2 and (areas := [area for area in map(self._auc, folds) if area is not None]):
            figures["auc"] = float(np.mean(areas))
        return figures

    def _sums(self, path: FoldPath) -> list[HeldOutSums]:
        """For each model."""
        outputs, width = path.points[0].coef.shape
        rows = max(report.rows for report in self._cluster.reports)
        count, sums = max(1, SCORED // (outputs * (width + rows))), []
        for start in range(0, len(path.points), count):
            request = replace(_request(path.points[start : start + count]), unseen=path.absent)
            sums += self._ask(request, path.view).by_model()
        return sums

    def _auc(self, fold: _Scored) -> float | None:
        """None unless the fold holds out both classes."""
        deviation = math.sqrt(float(fold.sums.scatters) / fold.sums.weight) or 1.0
        request = replace(_request([fold.point]), view=fold.view, ruler=(float(fold.sums.means), deviation))
        no, yes = self._ask(request, fold.view).histogram.numpy()
        return yes @ (no.cumsum() - no / 2) / (yes.sum() * no.sum()) if no.any() and yes.any() else None


def asking(cluster: Cluster, settings: Settings, validation: Rows | None) -> Ask:
    """The workers score a fold's rows, and the master those of a validation set, which it holds."""
    if validation is None:
        return lambda request, view: cluster.ask(request)
    shard = Shard(replace(validation, training=np.zeros((1, len(validation.target)))), 0, settings)
    shard.hold(HOST)
    return lambda request, view: shard.score(replace(request, view=replace(view, fold=0)))


def _request(points: Sequence[PathPoint]) -> Score:
    coef = coefficients(points).toarray().reshape(-1, *points[0].coef.shape)
    intercepts = np.stack([point.intercept for point in points])
    return Score(torch.from_numpy(coef), torch.from_numpy(intercepts))
