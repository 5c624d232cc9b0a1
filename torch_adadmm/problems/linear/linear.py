"""A linear model with its rows split over the workers. The master sets it up from sums that they measure."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cache, partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.certificates.certificate import Certifier
from torch_adadmm.certificates.stationarity import StationarityCertifier, certifier_for
from torch_adadmm.hessians.policy import opening
from torch_adadmm.linalg.factor import MAX_DENSE_MATRIX, MAX_MATRIX
from torch_adadmm.linalg.layout import flattened, stacked
from torch_adadmm.linalg.moving import HOST, moved
from torch_adadmm.losses import make_loss
from torch_adadmm.methods.task import CurvatureHints, Readout, Shape, Task
from torch_adadmm.objectives.anchors import Anchors, SoftmaxAnchors
from torch_adadmm.objectives.base import Plane
from torch_adadmm.objectives.holdings import Holdings
from torch_adadmm.objectives.linear_expansion import EPSILON
from torch_adadmm.objectives.moments import Moments
from torch_adadmm.objectives.scaling import Scaling
from torch_adadmm.oracle.oracle import Ahead, Oracle
from torch_adadmm.penalties import PENALTIES
from torch_adadmm.penalties.base import Penalty
from torch_adadmm.penalties.concave import FoldedConcave
from torch_adadmm.problems.linear.null_model import check_offsets, pose_at_null
from torch_adadmm.problems.linear.units import Footing
from torch_adadmm.problems.penalty import alpha_max, make_penalty
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.master.seat import seat_for
from torch_adadmm.run.requests import Pose
from torch_adadmm.run.result import Report
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.state_collector import collector_of
from torch_adadmm.working_sets.concave import ConcaveSet
from torch_adadmm.working_sets.convex import WorkingSet, is_wide

NEARLY_PERFECT = 1e-8  # of the null model's loss. Below it the typical curvature says nothing of a fit.
MAX_SET_MATRIX = 3000  # an L1 penalty gives the diagonal metric no ridge to lean on, so a matrix pays for longer


class LinearProblem:
    """The variables are the coefficients of the centred, scaled columns, then the intercept if there is one."""

    outputs = 1
    _typical: Tensor
    _start: Tensor  # the best model that ignores the features
    _null: Plane  # the tangent there
    _null_parts: list[Plane] | None = None  # each worker's
    _anchors: Anchors | SoftmaxAnchors | None = None

    def __init__(self, cluster: Cluster, settings: Settings, moments: Moments, for_path: bool = False) -> None:
        self._cluster, self._settings, problem = cluster, settings, settings.problem
        self._loss, self._intercept = make_loss(problem.loss, problem), problem.fit_intercept
        self._for_path = for_path
        self._max_matrix = min(max(MAX_MATRIX, math.isqrt(moments.entries // cluster.workers)), MAX_DENSE_MATRIX)
        check_offsets(moments)
        self._ascends = moments.offsets is None and self._suits_dual(moments)
        centred = self._intercept and (problem.standardize or settings.strategy.centred)
        self.columns = Scaling.of(moments, centred, problem.standardize)
        # A path pays for a quadratic's exact Hessian once, and gains by it at every alpha.
        sketched = not (for_path and self._loss.quadratic)
        keeping = collector_of(cluster.observer) is not None
        self._pose(moments, partial(Pose, self.columns, moments.weight, sketched=sketched, keeping=keeping))
        counts = [report.rows for report in cluster.reports]
        self._device = cluster.device = self._seat()
        self._holdings = cache(
            lambda: moved(Holdings.of(moments.parts, counts, self.outputs, self._intercept), self._device)
        )
        known = self._typical, self._start, self._null, self._null_parts, self._anchors
        self._typical, self._start, self._null, self._null_parts, self._anchors = moved(known, self._device)

    def _seat(self) -> torch.device:
        """The other penalties and losses have sequential solvers, which stay on the host."""
        kind, loss = PENALTIES[self._settings.problem.penalty], self._loss
        if kind.structure != "weighted_l1" or not (kind.convex and loss.smooth and loss.convex) or self._ascends:
            return HOST
        return seat_for(self._cluster, self._settings, len(self._start))

    @property
    def _balance(self) -> Callable[[Plane], Plane] | None:
        return self._anchors.balance if self._anchors else None

    def _suits_dual(self, moments: Moments) -> bool:
        """Newton takes fewer rounds on a smooth loss, unless few and sparse rows leave its Hessian singular."""
        settings, rows = self._settings, sum(report.rows for report in self._cluster.reports)
        if self._loss.dual_curvature is None or not settings.strategy.dual_ascent or settings.problem.l1_ratio == 1:
            return False
        width, used = len(moments.scatter), int(moments.scatter.count_nonzero())
        singular = rows < used and 4 * moments.entries < rows * used
        return width + self._intercept > self._max_matrix and (singular or not self._loss.smooth)

    def _pose(self, moments: Moments, request: Callable[..., Pose]) -> None:
        loss, cluster = self._loss, self._cluster
        loss.check(moments.targets)
        curvature = loss.typical_curvature(moments.targets)
        self._typical = self.columns.typical_curvature(curvature, self._intercept)
        self._start = torch.from_numpy(np.zeros(len(self._typical)))  # its pages take no memory until written
        if not self._intercept:
            (self._null,) = self._pose_at(request(curvature, (0.0,)))
            return
        best, (self._null, below, above) = pose_at_null(
            cluster, loss, moments, partial(request, curvature), self._pose_at
        )
        self._anchors, self._start[-1] = Anchors(below, above), best

    def _pose_at(self, request: Pose) -> list[Plane]:
        """Its first constant is where the run starts. What Newton's method will ask for there goes along."""
        answers = self._cluster.gather(request, ahead=self._first_requests(request.constants[0]))
        self._null_parts = [planes[0] for planes in answers]
        return request.total(answers)

    def _first_requests(self, constant: float) -> Ahead:
        """None where the workers are uneven: all must answer a Pose, but a Hessian can go without some."""
        settings, cluster, width = self._settings, self._cluster, len(self.columns.scale)
        if self.outputs > 1 or self._for_path or is_wide(width, sum(report.rows for report in cluster.reports)):
            return ()
        if not (settings.strategy.newton and self._loss.smooth and PENALTIES[settings.problem.penalty].convex):
            return ()
        if not (settings.tau == 1 or self._loss.quadratic or cluster.timings.were_even()):
            return ()
        start = torch.zeros_like(self._start)
        start[width:] = constant
        return opening(Oracle(cluster, len(start)), start)

    def alpha_max(self) -> float:
        slope = (self._balance(self._null) if self._balance else self._null).slope
        return alpha_max(self.columns, self._settings.problem, slope.cpu(), self.outputs)

    def footing(self) -> Footing:
        """In the solver's units, which are the data's unless it standardises."""
        width, columns = len(self.columns.scale), self.columns
        pull = self._null.slope[: self.outputs * width].abs().view(self.outputs, width).amax(0)
        return Footing(pull.cpu(), columns.variance.sqrt() * columns.scale, self._typical[:width].cpu())

    def task(self, alpha: float, alone: bool) -> Task:
        """`alone`: this solve gives the whole of the run's model."""
        problem = self._settings.problem
        penalty = make_penalty(self.columns, problem, alpha, problem.l1_ratio, self._intercept, self.outputs)
        penalty = penalty if self._device == HOST else moved(penalty, self._device)
        start = self._start if self._settings.strategy.centred else torch.zeros_like(self._start)
        if problem.lower or problem.upper:  # the bounds may exclude 0
            start = penalty.project(start)
        working_set, max_matrix, width = None, self._max_matrix, self.outputs * len(self.columns.scale)
        spare = None
        kind = WorkingSet if penalty.convex else ConcaveSet
        # A concave penalty buys an exact Hessian however many the rows are, so a working set pays sooner.
        wide = is_wide(width, 0 if kind is ConcaveSet else sum(report.rows for report in self._cluster.reports))
        if wide and penalty.restrictable and alpha * problem.l1_ratio > 0:
            set_matrix = max(max_matrix, MAX_SET_MATRIX)
            spare = kind(penalty, self._typical, self._intercept * self.outputs, set_matrix)
            if self._settings.strategy.working_set:
                working_set, max_matrix = copy(spare), set_matrix
        ridge, squares = alpha * (1 - problem.l1_ratio), None
        if self._ascends and ridge and penalty.has_dual:
            squares, working_set = self.columns.typical_curvature(1.0, self._intercept), None
        return Task(
            penalty,
            self._certifier(penalty),
            start,
            CurvatureHints(self._typical, max_matrix, ridge, squares=squares),
            Readout(width, self._to_saved, self._from_saved, as_model=self.model if alone else None),
            (self._null_parts or [self._null]) if torch.equal(start, self._start) else None,
            working_set,
            self._shape(max_matrix) if penalty.has_faces else None,
            spare,
        )

    def _certifier(self, penalty: Penalty) -> Certifier:
        if not penalty.convex:
            return StationarityCertifier(
                cast(FoldedConcave, penalty), self._typical, self._null, self._balance, self._loss
            )
        return certifier_for(self._loss, penalty, self._typical, self._balance)

    def _shape(self, max_matrix: int) -> Shape:
        loss, intercepts = self._loss, self._intercept * self.outputs
        return Shape(
            loss.convex,
            loss.quadratic,
            loss.smooth,
            loss.smoothed(1.0) is not loss,
            loss.link == "logit",
            len(self.columns.scale),
            intercepts,
            self._shifts,
            max_matrix,
            self._holdings,
        )

    def _shifts(self) -> Tensor:
        shifts = (self.columns.center * self.columns.scale).repeat(self.outputs)
        return torch.cat([shifts, shifts.new_zeros(self._intercept * self.outputs)]).to(self._device)

    def model(self, point: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the intercepts in the data's own units, with a row for each output."""
        coef, intercept = self.columns.coefficients(stacked(point.cpu(), self.outputs, self._intercept))
        problem = self._settings.problem  # the change of units may round a coefficient past its bound
        return coef.clip(problem.lower or -math.inf, problem.upper or math.inf), intercept

    def judged_in_units(self, report: Report, coef: np.ndarray) -> Report:
        """Of the model in the data's own units, whose intercept has to cancel the constant columns' terms, and rounds.

        Bounds or a penalty that ties may give such a column a coefficient, and no proof sees what that costs.
        """
        terms = np.abs(coef * (self.columns.center * (self.columns.scale == 0)).numpy()).max(0, initial=0.0)
        harm = float(self._typical[-1]) * (EPSILON * float(terms.sum())) ** 2 / 2
        scale = max(report.objective, NEARLY_PERFECT * self._null.value)
        if not (report.status == "converged" and harm > self._settings.admm.tol * scale > 0):
            return report
        message = (
            f"Double precision cannot hold this model: {self._cluster.column_name(int(terms.argmax()))} is "
            "constant and so far from 0 that its term swamps the intercept. Remove it."
        )
        return replace(report, status="max_iter", message=message, gap=report.gap + harm / scale)

    def _to_saved(self, point: Tensor) -> Tensor:
        return self._convert(self.columns.in_units, point.cpu())

    def _from_saved(self, model: Tensor) -> Tensor:
        return self._convert(self.columns.from_units, model).to(self._device)

    def _convert(self, change: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
        if self.outputs == 1:
            return change(point)
        if point.ndim > 1:
            return torch.stack([self._convert(change, each) for each in point])
        return flattened(change(stacked(point, self.outputs, self._intercept)), self._intercept)
