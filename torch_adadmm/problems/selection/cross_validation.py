"""Chooses alpha by cross-validation, on workers that hold all their rows throughout."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_adadmm.problems.folds.dealing import settle_folds
from torch_adadmm.problems.linear.supervised import Supervised, coefficients
from torch_adadmm.problems.linear.units import warn_of_units
from torch_adadmm.problems.resumption import FoldBook
from torch_adadmm.problems.selection.cv_rule import choose_alpha
from torch_adadmm.problems.selection.fold_paths import Checkpoints, FoldPath, Grid, cross_validate
from torch_adadmm.problems.selection.worker_scorer import WorkerScorer
from torch_adadmm.run.groups.process_group import WorkerGroup
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.result import Fit, PathPoint, Selection
from torch_adadmm.run.settings import Settings

log = logging.getLogger(__name__)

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
        self._folds, self.whole = dealing.folds, self._all_rows()
        problem, top = settings.problem, self.whole.alpha_max() or 1.0  # it is 0 where every alpha gives the same model
        first = top / max(problem.l1_ratio, LEAST_L1_RATIO)
        self._alphas = np.geomspace(first, top * problem.path_ratio, problem.path_length)
        self._book = FoldBook(cluster, settings, self._alphas, dealing)
        self._path: list[PathPoint] = []
        self._fold_points: list[PathPoint] = []  # but for those that an earlier attempt had
        self._scorer = WorkerScorer(cluster, len(classes))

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
            self._alphas, whole = np.append(self._alphas, more), self._all_rows()
            losses = np.hstack([losses, self._try(whole, more)[telling]])
        if short := sum(point.report.status != "converged" for point in self._fold_points):
            log.warning(
                "%d of the %d fits of the folds did not converge, which may sway the choice.",
                short,
                self._folds * len(self._alphas),
            )
        best, chosen = self._choose(losses)
        scores, last = self._scorer.figures(chosen.alpha), self._last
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
        """The path on all rows, and then each fold's held-out losses."""
        cluster, scorer, first = self._cluster, self._scorer, not self._path
        self._path += whole.path(alphas.tolist())
        workers = WorkerGroup(lambda work: work(cluster), cluster.observer)
        grid = Grid.shared(self._settings, alphas, self._folds)
        stretch = _Stretch(cluster, self._book, scorer, self._folds, whole.solves * len(alphas), first)
        validation = cross_validate(workers, self._classes, [grid], scorer.losses, stretch)
        self._fold_points += [point for path in validation.paths for point in path.points]
        ends = [path.points[-1] for path in validation.paths if path.fold not in scorer.mute]
        self._last = (ends or self._path)[-1].report
        return validation.scores[:, 0]

    def _telling(self) -> list[int]:
        """The folds whose losses count. If none does, their losses of 0 leave the choice to the largest alpha."""
        telling = [fold for fold in range(self._folds) if fold not in self._scorer.mute]
        if self._scorer.mute and not self.whole.has_one_class:
            log.warning(
                "%d of the %d folds say nothing about alpha: they train on one class, or hold out no row that has "
                "weight and a class that they train on. %s",
                len(self._scorer.mute),
                self._folds,
                "The others choose it." if telling else "The largest alpha is taken. Use other folds.",
            )
        return telling or list(range(self._folds))

    def _all_rows(self) -> Supervised:
        return Supervised(self._cluster, self._settings, self._classes, path=True)

    def _is_cut_short(self) -> bool:
        return self._last.status == "time_limit" or self._last.iterations >= self._settings.admm.max_iter

    def _still_gains(self, means: np.ndarray) -> bool:
        before = means[np.abs(np.log(self._alphas / (10 * self._alphas[-1]))).argmin()]
        return bool(means.argmin() == len(means) - 1 and before - means[-1] > LEVEL * abs(means[0]))


class _Stretch(Checkpoints):
    """The folds of the first alphas, or of those that extend the path. The book holds the losses of the first alone."""

    def __init__(
        self, cluster: Cluster, book: FoldBook, scorer: WorkerScorer, folds: int, solves_a_fold: int, first: bool
    ) -> None:
        self.dealt = book.dealt
        self._book, self._scorer, self._folds, self._first = book, scorer, folds, first
        self._ends = [cluster.solves + solves_a_fold * (fold + 1) for fold in range(folds)]  # in solves of the run

    def recall(self, fold: int) -> np.ndarray | None:
        known = self._book.losses(fold) if self._first else None
        if known is not None:
            self._book.skip_to(self._ends[fold])
            log.info("Fold %d of %d is taken from the checkpoint.", fold + 1, self._folds)
        return known

    def record(self, path: FoldPath, scores: np.ndarray) -> None:
        self._book.skip_to(self._ends[path.fold])
        if self._first and path.fold not in self._scorer.mute:
            self._book.finish(path.fold, scores, max(point.report.gap for point in path.points))
            best = path.points[int(scores.argmin())]
            log.info("Fold %d of %d is best at alpha=%g.", path.fold + 1, self._folds, best.alpha)
