"""Fits a linear model at one alpha or along a path, for any number of classes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from torch import Tensor

from torch_adadmm.errors import InputError, Interrupted, RunError
from torch_adadmm.losses import LOSSES
from torch_adadmm.objectives.moments import Moments, merge_moments
from torch_adadmm.problems.linear import LinearProblem
from torch_adadmm.problems.penalty import DEFAULT_ALPHA
from torch_adadmm.problems.resumption import measure
from torch_adadmm.problems.softmax import SoftmaxProblem
from torch_adadmm.problems.units import Footing
from torch_adadmm.run.cluster import Cluster
from torch_adadmm.run.path import solve_alphas
from torch_adadmm.run.requests import Measure
from torch_adadmm.run.result import Fit, PathPoint, combined
from torch_adadmm.run.settings import Settings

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
    ) -> None:
        self._cluster, self._settings, self._classes, self._for_path = cluster, settings, classes, path
        self._softmax = len(classes) > 2 and LOSSES[settings.problem.loss].softmax
        view = Measure(len(classes), fold=fold, dealt=dealt)
        if classes and fold is not None and settings.problem.alpha == "cv":
            view = replace(view, kept=self._absent_classes(view))
        self.view = view = replace(view, class_weights=self._class_weights(view))
        self.footing: Footing | None = None  # of all the problems posed so far, if their columns have names
        if not classes or self._softmax:
            self._views = [view]
        else:
            self._views = [replace(view, positive=k) for k in ([1] if len(classes) == 2 else range(len(classes)))]
        self._only = self._pose(self._views[0]) if len(self._views) == 1 else None

    @property
    def solves(self) -> int:
        """For each alpha."""
        return len(self._views)

    def alpha_max(self) -> float:
        return max(problem.alpha_max() for problem in self._problems())

    def fit(self, alpha: float | None) -> Fit:
        return self.path([DEFAULT_ALPHA * self.alpha_max() if alpha is None else alpha])[0].fit()

    def path(self, alphas: Sequence[float]) -> list[PathPoint]:
        """Each alpha starts from the one before, so they should descend."""
        parts = [list(self._solve(problem, alphas)) for problem in self._problems()]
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

    def _solve(self, problem: LinearProblem, alphas: Sequence[float]) -> Iterator[PathPoint]:
        alone = self._only is not None and not self._for_path
        solved = solve_alphas(self._cluster, partial(problem.task, alone=alone), alphas, self._settings)
        for alpha, (report, point) in zip(alphas, solved, strict=True):
            if report.status == "interrupted" and not alone:
                raise Interrupted
            if report.status == "failed" and not alone:
                raise RunError(report.message)
            coef, intercept = problem.model(point)
            yield PathPoint(report, alpha, coef if alone or coef.size < SPARSE_FROM else _compressed(coef), intercept)

    def _problems(self) -> Iterator[LinearProblem]:
        """The workers hold one at a time."""
        return iter([self._only]) if self._only else map(self._pose, self._views)

    def _pose(self, view: Measure) -> LinearProblem:
        kind = SoftmaxProblem if self._softmax else LinearProblem
        problem = kind(self._cluster, self._settings, self._measure(view), self._for_path)
        if self._cluster.schema and view.fold is None:
            self.footing = problem.footing().joined(self.footing)
        return problem

    def _absent_classes(self, view: Measure) -> tuple[int, ...]:
        """Those whose few rows were all dealt to this fold. It trains on them instead."""
        totals = np.sum([part.class_weights for part in measure(self._cluster, self._settings, view)], axis=0)
        return tuple(np.flatnonzero(totals == 0).tolist())

    def _measure(self, view: Measure) -> Moments:
        parts = measure(self._cluster, self._settings, view)
        if view.fold is not None and not any(part.weight for part in parts):
            raise InputError(f"Fold {view.fold} has no rows to train on. Use fewer folds, or more rows.")
        moments = merge_moments(parts)
        for label, weight in zip(self._classes, moments.class_weights, strict=True):
            name = f"{label:g}" if isinstance(label, float) else label
            if not weight > 0 and view.fold is not None:
                raise InputError(
                    f"Fold {view.fold} has no training rows of the class {name}. "
                    "Add rows of that class, or choose the penalty without cross-validation."
                )
            if not weight > 0:
                raise InputError(f"The class {name} has no row with a positive weight. Give it one, or remove it.")
        return moments

    def _class_weights(self, view: Measure) -> tuple[float, ...]:
        wanted = self._settings.problem.class_weight
        if wanted == "balanced":
            totals = self._measure(view).class_weights
            return tuple(sum(totals) / (len(totals) * total) for total in totals)
        if wanted and len(wanted) != len(self._classes):
            raise InputError(
                f"problem.class_weight lists {len(wanted)} values for {len(self._classes)} classes. "
                "Give one for each, in the order in which the labels sort."
            )
        return wanted
