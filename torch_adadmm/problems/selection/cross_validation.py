"""Chooses alpha by cross-validation, on workers that hold all their rows throughout."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torch_adadmm.errors import InputError
from torch_adadmm.objectives.base import add_up
from torch_adadmm.problems.folds.dealing import settle_folds
from torch_adadmm.problems.linear.supervised import Supervised, coefficients
from torch_adadmm.problems.linear.units import warn_of_units
from torch_adadmm.problems.resumption import FoldBook
from torch_adadmm.problems.selection.appraisal import figures, ruler_of
from torch_adadmm.problems.selection.cv_rule import choose_alpha
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.requests import Appraise, Measure, Score
from torch_adadmm.run.result import Fit, PathPoint, Selection
from torch_adadmm.run.settings import Settings

log = logging.getLogger(__name__)

SCORED = 2**20  # coefficients and predictions in one request for held-out losses
LEAST_L1_RATIO = 0.01  # no alpha zeroes a ridge, so its path starts where this much L1 would
MOST_EXTENSIONS = 6  # each takes the path down tenfold
LEVEL = 1e-4  # of the first alpha's held-out loss. A path that gains less in its last tenfold has levelled off.


def fit_supervised(cluster: Cluster, settings: Settings, classes: Sequence[object]) -> Fit:
    alpha = settings.problem.alpha
    if alpha == "cv":
        validation = _CrossValidation(cluster, settings, classes)
        whole, fit = validation.whole, validation.fit()
    else:
        whole = Supervised(cluster, settings, classes)
        fit = whole.fit(alpha)
    if cluster.schema and whole.footing:
        warn_of_units(whole.footing, settings.problem, fit.alpha, cluster.schema.feature_names)
    return fit


class _CrossValidation:
    def __init__(self, cluster: Cluster, settings: Settings, classes: Sequence[object]) -> None:
        self._cluster, self._settings, self._classes = cluster, settings, classes
        dealing = settle_folds(cluster, settings.problem.folds)
        self._folds, self.whole = dealing.folds, self._supervised(None)
        problem, top = settings.problem, self.whole.alpha_max() or 1.0  # it is 0 where every alpha gives the same model
        first = top / max(problem.l1_ratio, LEAST_L1_RATIO)
        self._alphas = np.geomspace(first, top * problem.path_ratio, problem.path_length)
        self._book = FoldBook(cluster, settings, self._alphas, dealing)
        self._path: list[PathPoint] = []
        self._views: dict[int, Measure] = {}
        self._mute: set[int] = set()  # folds that say nothing about alpha
        self._models: dict[tuple[int, float], PathPoint] = {}  # by fold and alpha, unless an earlier attempt had them

    def fit(self) -> Fit:
        problem = self._settings.problem
        losses = self._try(self.whole, self._alphas)
        self.whole.tell_of_absent()
        telling = self._telling()
        losses = losses[telling]
        for _ in range(MOST_EXTENSIONS * problem.path_extend):
            if self._is_cut_short() or not self._still_gains(losses.mean(0)):
                break
            step = self._alphas[0] / self._alphas[1]
            more = self._alphas[-1] * np.geomspace(1, 0.1, 1 + math.ceil(1 / math.log10(max(step, 1.1))))[1:]
            log.info("The best alpha is the smallest so far, so the path goes on to %g.", more[-1])
            self._alphas, whole = np.append(self._alphas, more), self._supervised(None)
            losses = np.hstack([losses, self._try(whole, more)[telling]])
        if short := sum(point.report.status != "converged" for point in self._models.values()):
            log.warning(
                "%d of the %d fits of the folds did not converge, which may sway the choice.",
                short,
                self._folds * len(self._alphas),
            )
        best, chosen = self._choose(losses)
        scores, last = self._appraise(chosen.alpha), self._last
        if problem.cv_rule != "best":
            scores = (scores or {"rows": 0}) | {"best_alpha": best.alpha}
        totals = {name: getattr(last, name) for name in ("iterations", "rounds", "solve_seconds", "workers")}
        if self._is_cut_short():
            totals |= {"status": last.status, "message": last.message}
        coefs = coefficients(self._path).reshape(len(self._path), -1).tocsr()
        selection = Selection(self._alphas, losses, coefs, scores)
        return replace(chosen.fit(), report=replace(chosen.report, **totals), selection=selection)

    def _choose(self, losses: np.ndarray) -> tuple[PathPoint, PathPoint]:
        """The best, and the one that the rule takes."""
        problem = self._settings.problem
        best, chosen = (self._path[choose_alpha(self._alphas, losses, rule)] for rule in ("best", problem.cv_rule))
        why = f", the largest within a standard error of the best, {best.alpha:g}" * (problem.cv_rule == "one_se")
        log.info("Cross-validation chose alpha=%g%s.", chosen.alpha, why)
        if best is self._path[-1] and (not problem.path_extend or self._still_gains(losses.mean(0))):
            log.warning("The best alpha is the smallest that was tried. Lower problem.path_ratio to try smaller ones.")
        return best, chosen

    def _try(self, whole: Supervised, alphas: np.ndarray) -> np.ndarray:
        """The path on all rows, and then each fold's held-out losses. The book holds those of the first stretch."""
        cluster, folds, first = self._cluster, self._folds, not self._path
        self._path += whole.path(alphas.tolist())
        self._last, losses = self._path[-1].report, np.zeros((folds, len(alphas)))
        for fold in range(folds):
            solves = cluster.solves + whole.solves * len(alphas)
            if first and (known := self._book.losses(fold)) is not None:
                losses[fold] = known
                self._book.skip_to(solves)
                log.info("Fold %d of %d is taken from the checkpoint.", fold + 1, folds)
                continue
            part = self._supervised(fold)
            points = part.path(alphas.tolist())
            self._book.skip_to(solves)
            self._views[fold] = part.view
            self._models |= {(fold, point.alpha): point for point in points}
            found = None if part.has_one_class else _held_out_losses(cluster, points, fold, part.absent)
            if found is None:
                self._mute.add(fold)
                continue
            losses[fold], self._last = found, points[-1].report
            if first:
                self._book.finish(fold, found, max(point.report.gap for point in points))
                log.info("Fold %d of %d is best at alpha=%g.", fold + 1, folds, alphas[found.argmin()])
        return losses

    def _telling(self) -> list[int]:
        """The folds whose losses count. If none does, their losses of 0 leave the choice to the largest alpha."""
        telling = [fold for fold in range(self._folds) if fold not in self._mute]
        if self._mute and not self.whole.has_one_class:
            log.warning(
                "%d of the %d folds say nothing about alpha: they train on one class, or hold out no row that has "
                "weight and a class that they train on. %s",
                len(self._mute),
                self._folds,
                "The others choose it." if telling else "The largest alpha is taken. Use other folds.",
            )
        return telling or list(range(self._folds))

    def _supervised(self, fold: int | None) -> Supervised:
        dealt = () if fold is None else self._book.dealt
        return Supervised(self._cluster, self._settings, self._classes, fold, path=True, dealt=dealt)

    def _is_cut_short(self) -> bool:
        return self._last.status == "time_limit" or self._last.iterations >= self._settings.admm.max_iter

    def _still_gains(self, means: np.ndarray) -> bool:
        before = means[np.abs(np.log(self._alphas / (10 * self._alphas[-1]))).argmin()]
        return bool(means.argmin() == len(means) - 1 and before - means[-1] > LEVEL * abs(means[0]))

    def _appraise(self, alpha: float) -> dict[str, float] | None:
        """A fold that was taken from the checkpoint has no model, and is left out."""
        sums = []
        for fold, view in self._views.items():
            if point := self._models.get((fold, alpha)):
                model = point.fit()
                request = Appraise(view, torch.tensor(np.atleast_2d(model.coef)), torch.tensor(point.intercept))
                sums.append(self._cluster.ask(request))
                if len(self._classes) == 2:
                    sums[-1] = self._cluster.ask(replace(request, ruler=ruler_of(sums[-1])))
        return figures(sums, bool(self._classes)) if sums else None


def _held_out_losses(
    cluster: Cluster, points: Sequence[PathPoint], fold: int, unseen: tuple[int, ...]
) -> np.ndarray | None:
    """None if no row counts. One of an `unseen` class does not: no alpha predicts it, and its loss has no bound."""
    (outputs, width), rows = points[0].coef.shape, max(report.rows for report in cluster.reports)
    count, losses = max(1, SCORED // (outputs * (width + rows))), []
    for some in (points[start : start + count] for start in range(0, len(points), count)):
        coef = coefficients(some).toarray().reshape(-1, outputs, width)
        intercepts = np.stack([point.intercept for point in some])
        request = Score(torch.from_numpy(coef), torch.from_numpy(intercepts), unseen)
        sums, weights, counts = zip(*cluster.ask(request), strict=True)
        if not sum(counts):
            raise InputError(f"Fold {fold} holds out no rows. Lower problem.folds or workers.")
        if not sum(weights):
            return None
        losses.append(add_up(sums).numpy() / sum(weights))
    return np.concatenate(losses)
