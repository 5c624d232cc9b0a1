"""The folds of many targets. Their models are too many to keep, so each is scored as soon as it is solved."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.problems.linear.stack import split_model
from torch_adadmm.problems.linear.targets import ManyTargets
from torch_adadmm.problems.selection.fold_paths import FoldPath, Grid
from torch_adadmm.problems.selection.worker_scorer import Ask, WorkerScorer
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.requests import HeldOutSums, ScoreTargets
from torch_adadmm.run.result import Report


class TargetScorer:
    """As a WorkerScorer, with a last axis for the targets."""

    def __init__(
        self, cluster: Cluster, classes: Sequence[object], names: Sequence[str], ask: Ask, whole: ManyTargets | None
    ) -> None:
        """The problem on all rows stands for the one fold, if it is given."""
        self._whole = whole
        self._cluster, self._classes, self._names, self._ask = cluster, classes, names, ask
        self._sums: dict[int, HeldOutSums] = {}  # by fold. The losses are means, and NaN where the fold is mute.
        self._fits: dict[int, list[Tensor]] = {}
        self.weights: dict[int, np.ndarray] = {}
        self.reports: list[Report] = []

    def solve(self, grid: Grid, fold: int) -> FoldPath:
        cluster, alphas = self._cluster, grid.alphas[fold]
        part = self._whole or ManyTargets(cluster, grid.settings, self._classes, self._names, fold)
        losses, fits = torch.zeros(2, *alphas.shape, dtype=torch.float64)
        means, scatters = torch.zeros(2, alphas.shape[1], dtype=torch.float64)

        def keep(at: Any, which: Any, sums: HeldOutSums) -> None:
            if not sums.held_out:
                raise InputError(f"Fold {fold} holds out no rows. Lower problem.folds or workers.")
            losses[at, which], fits[at, which] = sums.losses / (sums.loss_weight or math.nan), sums.fits
            means[which], scatters[which] = sums.means, sums.scatters
            self._sums[fold] = replace(sums, losses=losses, fits=fits, means=means, scatters=scatters)

        if (stack := part.stack) and (ridges := stack.ridge_path(alphas[:, stack.which])):
            keep(slice(None), stack.which, self._ask(ridges, part.view))
        elif stack:
            for at, row in enumerate(alphas[:, stack.which]):
                report, model = part.solve_to_score(row)
                coef, intercept = map(torch.from_numpy, split_model(model, len(stack.columns.scale)))
                keep(at, stack.which, self._ask(ScoreTargets(stack.which, coef, intercept), part.view))
                self.reports.append(report)
        for target in part.others:
            solves, alone = cluster.solves, part.alone(target, path=True)
            scorer = WorkerScorer(cluster, len(self._classes), self._ask)
            points = alone.path(alphas[:, target].tolist())
            scorer.losses(path := FoldPath(fold, alone.view, alone.absent, points, alone.is_constant))
            for at, point in enumerate(path.points):
                keep(at, int(target), scorer.sums_at(point.alpha, fold))
            losses[:, target] *= 1.0 if scorer.weights[fold] else math.nan
            self.reports += (point.report for point in points)
            cluster.solves = min(cluster.solves, solves + 1)  # so many points would swamp a checkpoint
            del cluster.points[solves:]
        return FoldPath(fold, part.view, (), ())

    def losses(self, path: FoldPath) -> np.ndarray:
        sums = self._sums[path.fold]
        self._fits.setdefault(path.fold, []).append(sums.fits)
        self.weights[path.fold] = sums.weight * ~sums.losses[0].isnan().numpy()
        return np.where(self.weights[path.fold] > 0, sums.losses.numpy(), 0.0)

    def figures(self, places: np.ndarray) -> dict[str, float] | None:
        """The mean over the targets, each at its chosen place on the path."""
        chosen = torch.from_numpy(places)[None]
        fits = {fold: torch.cat(pieces).gather(0, chosen)[0] for fold, pieces in self._fits.items()}
        total = HeldOutSums.pooled([replace(self._sums[fold], fits=own, losses=own) for fold, own in fits.items()])
        if not total.weight:
            return None
        if self._classes:
            return {"rows": total.rows, "accuracy": float(total.fits.mean()) / total.weight}
        return {"rows": total.rows, "r2": float((1 - total.fits / total.scatters)[total.scatters > 0].mean())}
