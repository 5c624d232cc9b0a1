"""A linear model with its rows split over the workers. The master sets it up from sums that they measure."""

import math
from collections.abc import Sequence
from functools import partial

import torch

from torch_adadmm.admm.certificate import PlaneCertifier
from torch_adadmm.admm.working_set import FIRST_SIZE, WorkingSet
from torch_adadmm.losses import make_loss
from torch_adadmm.objectives.anchors import Anchors
from torch_adadmm.objectives.base import MAX_DENSE_MATRIX, MAX_MATRIX, Plane, add_planes
from torch_adadmm.objectives.columns import Columns
from torch_adadmm.objectives.moments import merge_moments
from torch_adadmm.problems.penalty import DEFAULT_ALPHA, alpha_max, make_penalty
from torch_adadmm.run.cluster import Cluster
from torch_adadmm.run.requests import Constants, Measure, Pose
from torch_adadmm.run.result import Fit
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.solve import solve
from torch_adadmm.run.task import Task

WIDE = 600  # columns. With fewer, a Hessian of them all costs less than the changes of a working set.


class LinearProblem:
    """The variables are the coefficients of the centred, scaled columns, then the intercept if there is one."""

    def __init__(self, cluster: Cluster, settings: Settings) -> None:
        self._cluster, self._settings, problem = cluster, settings, settings.problem
        loss = make_loss(problem.loss, problem)
        moments = merge_moments(cluster.ask(Measure()))
        loss.check(moments.targets)
        self._max_matrix = min(max(MAX_MATRIX, math.isqrt(moments.entries // cluster.workers)), MAX_DENSE_MATRIX)
        # Centring changes the iterates, though not the answer. The paper's plain method goes without.
        plain = settings.admm.rho != "auto" and settings.admm.metric in ("auto", "identity")
        centred = problem.fit_intercept and (problem.standardize or not plain)
        self.columns = Columns.of(moments, centred, problem.standardize)
        curvature = loss.typical_curvature(moments.targets)
        self._typical = self.columns.typical_curvature(curvature, problem.fit_intercept)
        pose = partial(Pose, self.columns, moments.weight, curvature)

        self._start, self._anchors = torch.zeros_like(self._typical), None
        if problem.fit_intercept:
            low, high = loss.bracket(moments.targets)
            best = loss.best_constant(moments.targets)
            if best is None:
                cluster.ask(pose())
                best = self._search_constant(low, high)
            null, below, above = _summed(cluster.ask(pose((best, low, high))))
            self._anchors = Anchors(below, above)
            self._start[-1] = 0.0 if plain else best
        else:
            (null,) = _summed(cluster.ask(pose((0.0,))))
        self._start_plane = None if plain else null
        self._null_slope = (self._anchors.balance(null) if self._anchors else null).slope

    def _search_constant(self, low: float, high: float) -> float:
        from scipy.optimize import brentq

        def tilt(constant: float) -> float:
            return float(_summed(self._cluster.ask(Constants((constant,))))[0].slope[-1])

        return float(brentq(tilt, low, high, xtol=1e-14 * (high - low), disp=False))

    def alpha_max(self) -> float:
        return alpha_max(self.columns, self._settings.problem, self._null_slope)

    def task(self, alpha: float) -> Task:
        problem = self._settings.problem
        penalty = make_penalty(self.columns, problem, alpha, problem.l1_ratio, problem.fit_intercept)
        certifier = PlaneCertifier(penalty, self._typical, self._anchors.balance if self._anchors else None)
        start = penalty.prox(self._start, torch.ones((), dtype=torch.float64))  # the bounds may exclude 0
        known = [self._start_plane] if self._start_plane and torch.equal(start, self._start) else None
        task = Task(penalty, certifier, start, self._typical, len(self.columns.scale), known)
        task.to_saved, task.from_saved = self.columns.in_units, self.columns.from_units
        task.ridge, task.max_matrix = alpha * (1 - problem.l1_ratio), self._max_matrix
        if self._is_wide() and alpha * problem.l1_ratio > 0:
            task.working_set = WorkingSet(penalty, self._typical, int(problem.fit_intercept))
        return task

    def _is_wide(self) -> bool:
        admm, width = self._settings.admm, len(self.columns.scale)
        tuned = admm.rho == "auto" and admm.metric in ("auto", "curvature") and admm.scheme == "worker_dual"
        rows = sum(report.rows for report in self._cluster.reports)
        return tuned and (width > WIDE or width > max(FIRST_SIZE, rows / 2))


def _summed(answers: Sequence[Sequence[Plane]]) -> list[Plane]:
    return [add_planes(planes) for planes in zip(*answers, strict=True)]


def fit_linear(cluster: Cluster, settings: Settings) -> Fit:
    problem = LinearProblem(cluster, settings)
    alpha = DEFAULT_ALPHA * problem.alpha_max() if settings.problem.alpha is None else settings.problem.alpha
    report, point = solve(cluster, problem.task(alpha), settings, {"alpha": alpha})
    return Fit(report, alpha, *problem.columns.coefficients(point))
