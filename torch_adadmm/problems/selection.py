"""Chooses alpha by cross-validation, on workers that hold all their rows throughout."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torch_adadmm.errors import InputError
from torch_adadmm.objectives.base import add_up
from torch_adadmm.problems.resumption import FoldBook
from torch_adadmm.problems.supervised import PathPoint, Supervised, coefficients
from torch_adadmm.run.cluster import Cluster
from torch_adadmm.run.requests import Score
from torch_adadmm.run.result import Fit, Selection
from torch_adadmm.run.settings import Settings

log = logging.getLogger(__name__)

SCORED = 2**20  # coefficients and predictions in one request for held-out losses
LEAST_L1_RATIO = 0.01  # no alpha zeroes a ridge, so its path starts where this much L1 would


def fit_supervised(cluster: Cluster, settings: Settings, classes: Sequence[object]) -> Fit:
    if settings.problem.alpha == "cv":
        return _cross_validate(cluster, settings, classes)
    return Supervised(cluster, settings, classes).fit(settings.problem.alpha)


def _cross_validate(cluster: Cluster, settings: Settings, classes: Sequence[object]) -> Fit:
    problem, whole = settings.problem, Supervised(cluster, settings, classes, path=True)
    top = whole.alpha_max() or 1.0  # it is 0 where every alpha gives the same model
    alphas = np.geomspace(top / max(problem.l1_ratio, LEAST_L1_RATIO), top * problem.path_ratio, problem.path_length)
    book = FoldBook(cluster, settings, alphas)
    path = points = whole.path(alphas.tolist())
    losses, short = np.empty((problem.folds, len(alphas))), 0
    for fold in range(problem.folds):
        if (known := book.losses(fold)) is not None:
            losses[fold], cluster.solves = known, cluster.solves + whole.solves * len(alphas)
            log.info("Fold %d of %d is taken from the checkpoint.", fold + 1, problem.folds)
            continue
        points = Supervised(cluster, settings, classes, fold, path=True, dealt=book.dealt).path(alphas.tolist())
        losses[fold] = _held_out_losses(cluster, points, fold)
        book.finish(fold, losses[fold], max(point.report.gap for point in points))
        short += sum(point.report.status != "converged" for point in points)
        log.info("Fold %d of %d is best at alpha=%g.", fold + 1, problem.folds, alphas[losses[fold].argmin()])
    if short:
        log.warning("%d of the %d fits of the folds did not converge, which may sway the choice.", short, losses.size)
    best, last = path[int(losses.mean(0).argmin())], points[-1].report
    log.info("Cross-validation chose alpha=%g.", best.alpha)
    if best is path[-1]:
        log.warning("The best alpha is the smallest that was tried. Lower problem.path_ratio to try smaller ones.")
    totals = {name: getattr(last, name) for name in ("iterations", "rounds", "solve_seconds", "workers")}
    if last.status == "time_limit" or last.iterations >= settings.admm.max_iter:  # the choice was cut short
        totals |= {"status": last.status, "message": last.message}
    coefs = coefficients(path).reshape(len(path), -1).tocsr()
    return replace(best.fit(), report=replace(best.report, **totals), selection=Selection(alphas, losses, coefs))


def _held_out_losses(cluster: Cluster, points: Sequence[PathPoint], fold: int) -> np.ndarray:
    (outputs, width), rows = points[0].coef.shape, max(report.rows for report in cluster.reports)
    count, losses = max(1, SCORED // (outputs * (width + rows))), []
    for some in (points[start : start + count] for start in range(0, len(points), count)):
        coef = coefficients(some).toarray().reshape(-1, outputs, width)
        request = Score(torch.from_numpy(coef), torch.from_numpy(np.stack([point.intercept for point in some])))
        sums, weights = zip(*cluster.ask(request), strict=True)
        if not sum(weights):
            raise InputError(f"Fold {fold} holds out no rows. Lower problem.folds or workers.")
        losses.append(add_up(sums).numpy() / sum(weights))
    return np.concatenate(losses)
