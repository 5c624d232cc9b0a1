"""Scores the folds' models by the workers' sums over their held-out rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torch_adadmm.errors import InputError
from torch_adadmm.problems.linear.supervised import coefficients
from torch_adadmm.problems.selection.fold_paths import FoldPath
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.requests import HeldOutSums, Measure, Score
from torch_adadmm.run.result import PathPoint

SCORED = 2**20  # coefficients and predictions in one request


@dataclass(frozen=True)
class _Scored:
    """One model of one fold."""

    view: Measure
    point: PathPoint
    sums: HeldOutSums


class WorkerScorer:
    def __init__(self, cluster: Cluster, classes: int) -> None:
        """`classes` is 0 for regression."""
        self._cluster, self._classes = cluster, classes
        self._scored: dict[float, dict[int, _Scored]] = {}  # by alpha and fold
        self.mute: set[int] = set()  # folds that say nothing about alpha

    def losses(self, path: FoldPath) -> np.ndarray:
        """Each model's mean held-out loss, or zeros if the fold is mute.

        A row of an absent class does not count: no alpha predicts it, and its loss has no bound.
        """
        sums = self._sums(path)
        for point, own in zip(path.points, sums, strict=True):
            self._scored.setdefault(point.alpha, {})[path.fold] = _Scored(path.view, point, own)
        has_one_class = self._classes - len(path.absent) == 1
        if not (has_one_class or sums[0].held_out):
            raise InputError(f"Fold {path.fold} holds out no rows. Lower problem.folds or workers.")
        if has_one_class or not sums[0].loss_weight:
            self.mute.add(path.fold)
            return np.zeros(len(sums))
        return np.array([float(own.losses) / own.loss_weight for own in sums])

    def figures(self, alpha: float) -> dict[str, float] | None:
        """R² and accuracy are those of all held-out rows. Scores of two folds do not compare, so the AUC is their mean.

        A fold that was taken from the checkpoint has no model, and is left out.
        """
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
            sums += self._cluster.ask(request).by_model()
        return sums

    def _auc(self, fold: _Scored) -> float | None:
        """None unless the fold holds out both classes."""
        deviation = math.sqrt(float(fold.sums.scatters) / fold.sums.weight) or 1.0
        request = replace(_request([fold.point]), view=fold.view, ruler=(float(fold.sums.means), deviation))
        no, yes = self._cluster.ask(request).histogram.numpy()
        return yes @ (no.cumsum() - no / 2) / (yes.sum() * no.sum()) if no.any() and yes.any() else None


def _request(points: Sequence[PathPoint]) -> Score:
    coef = coefficients(points).toarray().reshape(-1, *points[0].coef.shape)
    intercepts = np.stack([point.intercept for point in points])
    return Score(torch.from_numpy(coef), torch.from_numpy(intercepts))
