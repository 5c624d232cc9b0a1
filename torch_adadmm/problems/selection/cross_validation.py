"""Chooses alpha by cross-validation, on workers that hold all their rows throughout."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_adadmm.data import Rows
from torch_adadmm.penalties import PENALTIES
from torch_adadmm.problems.folds.dealing import Dealing, settle_folds
from torch_adadmm.problems.linear.supervised import Supervised, coefficients
from torch_adadmm.problems.linear.targets import ManyTargets
from torch_adadmm.problems.resumption import FoldBook
from torch_adadmm.problems.selection.cv_rule import choose_alpha, has_turned, mean_losses
from torch_adadmm.problems.selection.fold_paths import FoldPath, Grid, cross_validate
from torch_adadmm.problems.selection.target_scorer import TargetScorer
from torch_adadmm.problems.selection.worker_scorer import WorkerScorer, asking
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.result import Fit, PathPoint, Report, Selection
from torch_adadmm.run.settings import Settings
from torch_adadmm.working_sets.convex import WIDE

log = logging.getLogger(__name__)

LEAST_L1_RATIO = 0.01  # no alpha zeroes a ridge, so its path starts where this much L1 would
MOST_EXTENSIONS = 6  # each takes the path down tenfold
FIRST_STRETCH = 200  # non-zeros. The path of a smaller model costs little, and is tried to its end.
LEVEL = 1e-4  # of the first alpha's held-out loss. A path that gains less in its last tenfold has levelled off.


class _Choice(ABC):
    """Alphas are (alphas,) and losses (folds, alphas). With several targets, both have a last axis for them."""

    _scorer: WorkerScorer | TargetScorer
    _alphas: np.ndarray  # that have been tried

    def __init__(
        self, cluster: Cluster, settings: Settings, classes: Sequence[object], validation: Rows | None
    ) -> None:
        self._cluster, self._settings, self._classes = cluster, settings, classes
        self._has_folds, self._ask = validation is None, asking(cluster, settings, validation)
        self._dealing = settle_folds(cluster, settings.problem.folds) if self._has_folds else Dealing(1, fixed=True)
        self._folds = self._dealing.folds

    def _grid(self, tops: np.ndarray | float) -> np.ndarray:
        problem, tops = self._settings.problem, np.where(tops, tops, 1.0)  # 0 where every alpha gives the same model
        return np.geomspace(
            tops / max(problem.l1_ratio, LEAST_L1_RATIO), tops * problem.path_ratio, problem.path_length
        )

    @abstractmethod
    def _try(self, alphas: np.ndarray) -> np.ndarray:
        """The folds' losses at these, which go on from those tried before. It may leave some at the end untried."""

    def _walk(self, grid: np.ndarray, losses: np.ndarray | None = None) -> np.ndarray:
        """Tries the grid, stretch by stretch, from the end of the losses so far until they have turned for good."""
        losses = self._try(grid) if losses is None else np.hstack([losses, self._try(grid[losses.shape[1] :])])
        while (tried := losses.shape[1]) < len(grid):
            if has_turned(losses, self._weights):
                log.info("The held-out loss has turned, so the path stops at alpha=%g.", grid[tried - 1])
                break
            losses = np.hstack([losses, self._try(grid[tried:])])
        self._alphas = grid[:tried]
        return losses

    def _search(self, grid: np.ndarray) -> np.ndarray:
        """The losses of all the alphas that it tries."""
        losses = self._walk(grid)
        for _ in range(MOST_EXTENSIONS * self._settings.problem.path_extend):
            if self._cluster.has_reached(self._settings.admm) or not self._still_gains(losses):
                break
            step = float(np.max(grid[0] / grid[1]))
            factors = np.geomspace(1, 0.1, 1 + math.ceil(1 / math.log10(max(step, 1.1))))[1:]
            more = np.multiply.outer(factors, self._alphas[-1])
            log.info("The best alpha is the smallest so far, so the path goes on to %g.", more[-1].min())
            losses = self._walk(np.concatenate([self._alphas, more]), losses)
        if short := sum(report.status != "converged" for report in self._scorer.reports):
            total = len(self._scorer.reports)
            log.warning("%d of the %d fits of the folds did not converge, which may sway the choice.", short, total)
        return losses

    @property
    def _weights(self) -> np.ndarray:
        return np.array([self._scorer.weights[fold] for fold in range(self._folds)])

    def _warn_of_the_end(self, losses: np.ndarray, best: np.ndarray) -> None:
        is_last = np.any(best == len(self._alphas) - 1)
        if is_last and (not self._settings.problem.path_extend or self._still_gains(losses)):
            log.warning("The best alpha is the smallest that was tried. Lower problem.path_ratio to try smaller ones.")

    def _still_gains(self, losses: np.ndarray) -> bool:
        means, alphas = mean_losses(losses, self._weights), self._alphas.reshape(len(self._alphas), -1)[:, 0]
        before = means[np.abs(np.log(alphas / (10 * alphas[-1]))).argmin()]
        return bool(np.any((means.argmin(0) == len(means) - 1) & (before - means[-1] > LEVEL * abs(means[0]))))

    def _with_totals(self, report: Report) -> Report:
        """What the whole run has taken, and the limit that has cut a fold short."""
        report = replace(report, iterations=self._cluster.iterations, **self._cluster.costs())
        stopped = (each for each in reversed(self._scorer.reports) if each.status in ("time_limit", "max_iter"))
        if self._cluster.has_reached(self._settings.admm) and (last := next(stopped, None)):
            return replace(report, status=last.status, message=last.message)
        return report


class CrossValidation(_Choice):
    """Of one target. Its path on all rows is kept, and the model is taken from that."""

    _scorer: WorkerScorer

    def __init__(
        self, cluster: Cluster, settings: Settings, classes: Sequence[object], validation: Rows | None
    ) -> None:
        super().__init__(cluster, settings, classes, validation)
        self.whole = Supervised(cluster, settings, classes, path=True)
        self._scorer, self._path = WorkerScorer(cluster, len(classes), self._ask), list[PathPoint]()
        self._ends: dict[int, PathPoint] = {}  # of each fold's path so far

    def fit(self) -> Fit:
        losses = self._search(self._grid(self.whole.alpha_max()))
        self.whole.tell_of_absent()
        telling, rule = self._telling(), self._settings.problem.cv_rule
        best, chosen = (choose_alpha(self._alphas, losses, each, self._weights) for each in ("best", rule))
        why = f", the largest within a standard error of the best, {self._alphas[best]:g}" * (rule == "one_se")
        log.info(
            "%s chose alpha=%g%s.", "Cross-validation" if self._has_folds else "Validation", self._alphas[chosen], why
        )
        self._warn_of_the_end(losses, best)
        point = self._path[chosen]
        scores = self._scorer.figures(point.alpha)
        if rule != "best":
            scores = (scores or {"rows": 0}) | {"best_alpha": self._path[best].alpha}
        coefs = coefficients(self._path).reshape(len(self._path), -1).tocsr()
        weights = self._weights[telling] if self._weights.any() else None
        selection = Selection(self._alphas, losses[telling], coefs, scores, weights)
        return replace(point.fit(), report=self._with_totals(point.report), selection=selection)

    def _try(self, alphas: np.ndarray) -> np.ndarray:
        cluster, settings, is_first = self._cluster, self._settings, not self._path
        if is_first:
            self._book = FoldBook(cluster, settings, alphas, self._dealing, is_kept=self._has_folds)
        whole = (
            self.whole if is_first or not self._has_folds else Supervised(cluster, settings, self._classes, path=True)
        )
        known = self._book.known if is_first else 0
        after, most = self._path[-1] if self._path else None, math.inf if known else self._stretch()
        self._path += (points := whole.path(alphas[: known or None].tolist(), after, most=most))
        alphas = alphas[: len(points)]
        if is_first:
            self._book.shorten(len(alphas))
        first, solves = cluster.solves, whole.solves * len(alphas)

        def solve(grid: Grid, fold: int) -> FoldPath:
            if not self._has_folds:
                return FoldPath(fold, whole.view, whole.absent, points)
            part = Supervised(cluster, settings, self._classes, fold, path=True, dealt=self._book.dealt)
            if is_known := is_first and self._book.is_finished(fold):
                log.info("Fold %d of %d is taken from the checkpoint.", fold + 1, self._folds)
            found = part.path(alphas.tolist(), self._ends.get(fold), recall=is_known)
            self._book.skip_to(first + solves * (fold + 1))
            self._ends[fold] = found[-1]
            return FoldPath(fold, part.view, part.absent, found, part.is_constant)

        def score(path: FoldPath) -> np.ndarray:
            losses = self._scorer.losses(path)
            if (
                is_first
                and self._has_folds
                and self._scorer.weights[path.fold]
                and not self._book.is_finished(path.fold)
            ):
                self._book.finish(path.fold, losses, max(point.report.gap for point in path.points))
                log.info("Fold %d of %d is best at alpha=%g.", path.fold + 1, self._folds, alphas[losses.argmin()])
            return losses

        return cross_validate([Grid.shared(settings, alphas, self._folds)], solve, score).scores[:, 0]

    def _stretch(self) -> float:
        """The non-zeros at which the folds next catch up with the path, to see whether it is worth going on.

        Where columns are weighed unevenly, noise may enter before the signal, and a loss that has risen fall again.
        """
        problem = self._settings.problem
        if not (problem.standardize and problem.l1_ratio and self.whole.width > WIDE) or problem.penalty_factors:
            return math.inf
        return max(FIRST_STRETCH, 2 * self._path[-1].report.nonzeros if self._path else 0)

    def _telling(self) -> np.ndarray:
        """The folds whose losses count. If none does, their losses of 0 leave the choice to the largest alpha."""
        telling = np.flatnonzero(self._weights)
        if len(telling) < self._folds and not self.whole.has_one_class:
            log.warning(
                "%d of the %d folds say nothing about alpha: they train on one class or on zeros alone, or hold out no "
                "row that has weight and a class that they train on. %s",
                self._folds - len(telling),
                self._folds,
                "The others choose it." if len(telling) else "The largest alpha is taken. Use other folds.",
            )
        return telling if len(telling) else np.arange(self._folds)


class ManyCrossValidation(_Choice):
    """Each target has its own alphas, and the model is solved on all rows at those that were chosen."""

    _scorer: TargetScorer

    def __init__(
        self,
        cluster: Cluster,
        settings: Settings,
        classes: Sequence[object],
        names: Sequence[str],
        validation: Rows | None,
    ) -> None:
        super().__init__(cluster, settings, classes, validation)
        self._whole = ManyTargets(cluster, settings, classes, names)
        self._scorer = TargetScorer(cluster, classes, names, self._ask, None if self._has_folds else self._whole)

    def fit(self) -> Fit:
        problem = self._settings.problem
        losses = self._search(self._grid(self._whole.alpha_max()))
        judged, weights = losses, self._weights
        if PENALTIES[problem.penalty].couples_targets:
            judged, weights = (np.broadcast_to(part.mean(-1, keepdims=True), part.shape) for part in (losses, weights))
        best, chosen = (choose_alpha(self._alphas, judged, rule, weights) for rule in ("best", problem.cv_rule))
        alphas = np.take_along_axis(self._alphas, chosen[None], 0)[0]
        log.info("The targets' alphas run from %g to %g.", alphas.min(), alphas.max())
        self._warn_of_the_end(losses, best)
        self._whole.lost_workers()
        fit = self._whole.fit(alphas)
        selection = Selection(self._alphas, losses, None, self._scorer.figures(chosen), self._weights)
        return replace(fit, report=self._with_totals(fit.report), selection=selection)

    def _try(self, alphas: np.ndarray) -> np.ndarray:
        grid = Grid.shared(self._settings, alphas, self._folds)
        return cross_validate([grid], self._scorer.solve, self._scorer.losses).scores[:, 0]
