"""Fits a linear model at one alpha or along a path, for any number of classes."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from torch import Tensor

from torch_adadmm.errors import InputError, Interrupted, RunError
from torch_adadmm.losses import LOSSES, Targets, make_loss
from torch_adadmm.objectives.moments import Moments, merge_moments
from torch_adadmm.problems.linear.absent import Certainty, limit_of, present_classes
from torch_adadmm.problems.linear.linear import LinearProblem
from torch_adadmm.problems.linear.softmax import SoftmaxProblem
from torch_adadmm.problems.linear.units import Footing
from torch_adadmm.problems.penalty import DEFAULT_ALPHA
from torch_adadmm.problems.resumption import measure
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.path import recall_alphas, solve_alphas
from torch_adadmm.run.requests import Measure
from torch_adadmm.run.result import Fit, PathPoint, Report, combined
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.snapshots import start_at

log = logging.getLogger(__name__)

SPARSE_FROM = 1000  # coefficients


def coefficients(path: Sequence[PathPoint]) -> sparse.csr_array:
    """The points' rows, one beneath another."""
    if all(isinstance(point.coef, np.ndarray) for point in path):
        return sparse.csr_array(np.concatenate([point.coef for point in path]))
    return sparse.vstack([sparse.csr_array(point.coef) for point in path], "csr")


def _compressed(coef: np.ndarray) -> sparse.csr_array:
    """Several times as quick as scipy's conversion."""
    places = np.flatnonzero(coef != 0)
    starts = places.searchsorted(coef.shape[1] * np.arange(len(coef) + 1))
    return sparse.csr_array((coef.ravel()[places], places % coef.shape[1], starts), coef.shape)


def _until(points: Iterator[PathPoint], most: float) -> list[PathPoint]:
    taken = []
    for point in points:
        taken.append(point)
        if point.report.nonzeros > most:
            break
    return taken


def saved_form(coef: np.ndarray, intercept: np.ndarray, has_intercept: bool, softmax: bool) -> list[np.ndarray]:
    """A model with a row for each output, as the point of each solve that it takes."""
    intercepts = intercept[:, None][:, : int(has_intercept)]
    return [np.append(coef, intercepts)] if softmax else list(np.hstack([coef, intercepts]))


def measured(parts: Sequence[Moments], fold: int | None) -> Moments:
    if fold is not None and not any(part.weight for part in parts):
        raise InputError(f"Fold {fold} has no rows to train on, or none with weight. Use other folds, or more rows.")
    return merge_moments(parts)


class Supervised:
    """All the rows, or a fold's training rows. `classes` are the labels, for messages, and empty for regression."""

    def __init__(
        self,
        cluster: Cluster,
        settings: Settings,
        classes: Sequence[object],
        fold: int | None = None,
        path: bool = False,
        dealt: tuple[Tensor, ...] = (),
        target: int | None = None,
    ) -> None:
        """Of several targets, it fits the one of this number."""
        self._cluster, self._settings, self._classes, self._for_path = cluster, settings, classes, path
        self._softmax = len(classes) > 2 and LOSSES[settings.problem.loss].softmax
        self.absent: tuple[int, ...] = ()  # the classes without weight in these rows; known once a problem is posed
        self.is_constant = False  # a fold's target has only one value, at the edge of what the loss can fit
        view = Measure(len(classes), fold=fold, dealt=dealt, target=target)
        self.view = view = replace(view, class_weights=self._class_weights(view))
        self.width = 0  # the coefficients of one solve; known once a problem is posed
        self.footing: Footing | None = None  # of all the problems posed so far, if their columns have names
        if not classes or self._softmax:
            self._views = [view]
        else:
            self._views = [replace(view, positive=k) for k in ([1] if len(classes) == 2 else range(len(classes)))]
        self._only = self._pose(self._views[0]) if len(self._views) == 1 else None

    @property
    def solves(self) -> int:
        """For each alpha, at most."""
        return len(self._views)

    def alpha_max(self) -> float:
        return max(problem.alpha_max() for problem in self._problems())

    def fit(self, alpha: float | None) -> Fit:
        (point,) = self.path([DEFAULT_ALPHA * self.alpha_max() if alpha is None else alpha])
        if self.view.target is None:
            self.tell_of_absent()
        return point.fit()

    @property
    def has_one_class(self) -> bool:
        return len(self._classes) - len(self.absent) == 1

    def tell_of_absent(self) -> None:
        names = [f"{label:g}" if isinstance(label, float) else str(label) for label in self._classes]
        if self.has_one_class:
            (only,) = (name for k, name in enumerate(names) if k not in self.absent)
            log.warning("Only the class %s has any weight, so the model cannot tell the classes apart.", only)
        elif self.absent:
            log.info("These classes have no weight: %s.", ", ".join(names[k] for k in self.absent))

    def path(
        self, alphas: Sequence[float], after: PathPoint | None = None, recall: bool = False, most: float = math.inf
    ) -> list[PathPoint]:
        """Each alpha starts from the one before, so they should descend. With `recall`, a checkpoint has them all.

        It ends with the first model that has more than the `most` non-zeros.
        """
        starts: list[list[np.ndarray]] = [[]] * len(self._views)
        if after:
            coef = after.coef if isinstance(after.coef, np.ndarray) else after.coef.toarray()
            kept = [k for k in range(len(coef)) if not (self._softmax and k in self.absent)]
            points = saved_form(coef[kept], after.intercept[kept], self._settings.problem.fit_intercept, self._softmax)
            starts = [[point] for point in points] if len(points) == len(starts) else starts
        parts: list[list[PathPoint]] = []
        for problem, start in zip(self._problems(), starts, strict=True):
            solved = self._solve(problem, start, alphas, recall)
            parts.append(list(solved) if parts else _until(solved, most))
            alphas = alphas[: len(parts[0])]
        if len(parts) == 1:
            return parts[0]
        return [
            PathPoint(
                combined([part.report for part in outputs]),
                alpha,
                coefficients(outputs),
                np.concatenate([part.intercept for part in outputs]),
            )
            for alpha, *outputs in zip(alphas, *parts, strict=True)
        ]

    def _solve(
        self, problem: LinearProblem | Certainty, start: list[np.ndarray], alphas: Sequence[float], recall: bool
    ) -> Iterator[PathPoint]:
        alone = self._only is not None and not self._for_path and self.view.target is None

        def path_point(report: Report, alpha: float, coef: np.ndarray, intercept: np.ndarray) -> PathPoint:
            return PathPoint(report, alpha, coef if alone or coef.size < SPARSE_FROM else _compressed(coef), intercept)

        if isinstance(problem, Certainty):
            yield from (path_point(problem.report(), alpha, *problem.model()) for alpha in alphas)
            return
        start_at(self._cluster, start)
        task_at = partial(problem.task, alone=alone)
        solved = (recall_alphas if recall else solve_alphas)(self._cluster, task_at, alphas, self._settings)
        for alpha, (report, point) in zip(alphas, solved, strict=True):
            if report.status == "interrupted" and not alone:
                raise Interrupted
            if report.status == "failed" and not alone:
                raise RunError(report.message)
            coef, intercept = problem.model(point)
            yield path_point(problem.judged_in_units(report, coef), alpha, coef, intercept)

    def _problems(self) -> Iterator[LinearProblem | Certainty]:
        """The workers hold one at a time."""
        return iter([self._only]) if self._only else map(self._pose, self._views)

    def _pose(self, view: Measure) -> LinearProblem | Certainty:
        moments, kind = self._measure(view), SoftmaxProblem if self._softmax else LinearProblem
        present, wanted = present_classes(moments), self._settings.problem
        self.absent = tuple(k for k in range(view.classes) if k not in present)
        if self.has_one_class or view.positive in self.absent:
            if wanted.fit_intercept:
                return Certainty(self._cluster, moments, view.positive)
            moments = replace(moments, targets=Targets(0.0, -1.0, 1.0))  # or the loss would seem to have no curvature
        if view.fold is not None and (limit := limit_of(make_loss(wanted.loss, wanted), moments.targets)):
            self.is_constant = True
            return Certainty(self._cluster, moments, None, limit)
        problem = kind(self._cluster, self._settings, moments, self._for_path)
        self.width = problem.outputs * len(problem.columns.scale)
        if self._cluster.schema and view.fold is None:
            self.footing = problem.footing().joined(self.footing)
        return problem

    def _measure(self, view: Measure) -> Moments:
        return measured(measure(self._cluster, self._settings, view), view.fold)

    def _class_weights(self, view: Measure) -> tuple[float, ...]:
        wanted = self._settings.problem.class_weight
        if wanted == "balanced":
            totals = self._measure(view).class_weights
            present = sum(total > 0 for total in totals)
            return tuple(sum(totals) / (present * total) if total else 0.0 for total in totals)
        if wanted and len(wanted) != len(self._classes):
            raise InputError(
                f"problem.class_weight lists {len(wanted)} values for {len(self._classes)} classes. "
                "Give one for each, in the order in which the labels sort."
            )
        return wanted
