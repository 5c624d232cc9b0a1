"""The targets that can be solved together, set up as one stack."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.certificates.stacked import StackCertifier, StackedAnchors
from torch_adadmm.curvature.base import Curvature
from torch_adadmm.curvature.metrics.curvature import Dense
from torch_adadmm.curvature.metrics.diagonal import Diagonal
from torch_adadmm.curvature.shared import Rooted, Shared
from torch_adadmm.errors import InputError
from torch_adadmm.linalg.device_memory import zeros
from torch_adadmm.linalg.factor import MAX_DENSE_MATRIX, MAX_MATRIX
from torch_adadmm.linalg.moving import moved
from torch_adadmm.losses import Loss, Targets, make_loss
from torch_adadmm.methods.base import Monitor
from torch_adadmm.methods.newton.stack import Stack
from torch_adadmm.methods.task import CurvatureHints, Readout, Task
from torch_adadmm.objectives.moments import Moments
from torch_adadmm.objectives.scaling import Scaling
from torch_adadmm.objectives.targets import Tangents
from torch_adadmm.oracle.targets import EvaluateEach, FormGram, Passes, Quadratic, StackOracle
from torch_adadmm.penalties import PENALTIES
from torch_adadmm.penalties.elastic_net import ElasticNet
from torch_adadmm.penalties.stacked import FlatNet, StackedNet
from torch_adadmm.problems.penalty import make_penalty
from torch_adadmm.run.driver import Driver
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.master.seat import seat_for
from torch_adadmm.run.requests import Pose, ScoreRidges
from torch_adadmm.run.result import Each, Report
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.solve import solve_stack
from torch_adadmm.run.worker.cores import all_cores
from torch_adadmm.subproblems.stacked import StackedSolver

WIDEST = 16_384  # columns of a Gram matrix, which then takes 2 GB
COLUMNS_A_TARGET = 600  # a dense Gram matrix of this width costs about as much as the passes of one target's own solve
WORTH_THREADS = 3e8  # multiplications on the master
EXACT, INEXACT = 1e-12, 1e-4  # the tolerance of the master's subproblem, where one step is to end the fit, or cannot


class StackProblem:
    """`which` are its targets. The variables are as a LinearProblem's, with a row for each."""

    _driver: Driver | None = None

    def __init__(self, cluster: Cluster, settings: Settings, moments: Moments, which: np.ndarray, metric: str) -> None:
        problem, self._cluster, self._settings, self.which = settings.problem, cluster, settings, which
        self._loss, self._intercept = make_loss(problem.loss, problem), problem.fit_intercept
        self.columns, self._weight = Scaling.of(moments, self._intercept, problem.standardize), moments.weight
        self._width, self._coupled = len(moments.mean), PENALTIES[problem.penalty].couples_targets
        self._device = seat_for(cluster, settings, len(which) * self._width)
        self._penalty = moved(self._unit_penalty(problem.l1_ratio), self._device)
        self._rounding = self.pose()
        assert moments.each is not None
        constants, self._curvatures = (v.to(self._device) for v in self._null_model(moments.each[:, which]))
        self._constants, size = constants[0], self._width + self._intercept
        first = EvaluateEach(which, constants[0], size)
        gram = FormGram(self._width, metric == "root")
        self._null: Tangents = first.total(cluster.gather(first, ahead=[gram] * (metric != "diagonal")))
        self._anchors = None
        if len(constants) > 1:
            sides = [cluster.ask(replace(first, points=side)) for side in constants[1:]]
            self._anchors = StackedAnchors(constants[1:], sides)
        self._shared = Shared(self._curvature(gram, metric), self._penalty.l2)
        self._is_exact = self._loss.quadratic and metric != "diagonal"

    @classmethod
    def of(cls, cluster: Cluster, settings: Settings, moments: Moments) -> Self | None:
        """None if each target is better off with a solve of its own."""
        problem = settings.problem
        loss, kind = make_loss(problem.loss, problem), PENALTIES[problem.penalty]
        obstacles = {
            f"the {problem.loss} loss": not (loss.smooth and loss.convex),
            f"{settings.asks_for_admm() or 'method=admm'}": not settings.strategy.newton,
            "an offset or an exposure": moments.offsets is not None,
            "problem.class_weight": bool(problem.class_weight),
            "a column without a penalty": 0 in problem.penalty_factors or problem.alpha == 0,
        }
        obstacle = next((name for name, applies in obstacles.items() if applies), None)
        if kind.couples_targets and obstacle:
            raise InputError(f"With several targets, problem.penalty={problem.penalty} does not go with {obstacle}.")
        if obstacle or not (kind.couples_targets or (kind.convex and kind.structure == "weighted_l1")):
            return None
        assert moments.each is not None
        which = _regular(loss, moments.each, needs_constant=problem.fit_intercept and not kind.couples_targets)
        metric = _metric(cluster, settings, moments, len(which))
        return cls(cluster, settings, moments, which, metric) if len(which) and metric else None

    def pose(self) -> float:
        """Also after another problem has taken its place at the workers. Returns the rounding of their rough passes."""
        self._cluster.device = self._device
        return max(self._cluster.gather(Pose(self.columns, self._weight, 1.0)))

    def _unit_penalty(self, l1_ratio: float) -> StackedNet:
        problem = self._settings.problem
        make_penalty(self.columns, problem, 1.0, l1_ratio, False)  # it refuses what it does not take
        net = cast(
            ElasticNet, make_penalty(self.columns, replace(problem, penalty="elastic_net"), 1.0, l1_ratio, False)
        )
        return StackedNet(net.l1, net.l2, net.bounds, self._coupled)

    def _null_model(self, each: Tensor) -> tuple[Tensor, Tensor]:
        """Rows of constants: the best, and the anchors' if it needs some. And the loss's curvature at the best."""
        loss = self._loss
        if loss.quadratic:
            return each[:1] * self._intercept, torch.ones_like(each[0])
        targets = [Targets(*figures) for figures in each.T.tolist()]
        curvatures = each.new_tensor(list(map(loss.typical_curvature, targets)))
        if self._coupled:
            curvatures = curvatures.mean().expand_as(curvatures)
        if not self._intercept:
            return torch.zeros_like(each[:1]), curvatures
        best = (
            (one.mean if (found := loss.best_constant(one)) is None else found, *loss.bracket(one)) for one in targets
        )
        return each.new_tensor(list(best)).T, curvatures

    def _curvature(self, gram: FormGram, metric: str) -> Curvature:
        if metric == "gram":
            return Dense(self._cluster.ask(gram))
        diagonal = self.columns.typical_curvature(1.0, False).to(self._device)
        return Rooted(self._cluster.ask(gram), diagonal) if gram.root else Diagonal(diagonal)

    def alpha_max(self) -> np.ndarray:
        unit, slopes = moved(self._unit_penalty(1.0), self._device), self._null.slopes[:, : self._width]
        pushes = unit.sizes(slopes)
        if unit.bounds is not None:
            pushes = pushes * torch.where(slopes < 0, unit.bounds[1] > 0, unit.bounds[0] < 0)
        return (pushes / unit.l1).amax(1).expand(len(slopes)).cpu().numpy()

    def solve(
        self, alphas: np.ndarray, start: np.ndarray | None, shown: Callable[[np.ndarray], np.ndarray] | None
    ) -> tuple[Report, Each, np.ndarray]:
        """From the last solve's answer, or at first from a model. A model has a row for each target, in the data's
        units. `shown` makes one of all the targets, if this solve's is to be saved and scored on the way."""
        certifier = StackCertifier(self._penalty, self._constants.new_tensor(alphas), self._anchors)
        readout, before = Readout(self._width, lambda point: torch.zeros(0), rows=len(alphas)), self._cluster.iterations
        if shown:
            readout = replace(
                readout,
                to_saved=lambda point: torch.from_numpy(shown(self._model(point))).flatten(),
                as_model=lambda point: split_model(shown(self._model(point)), self._width),
            )
        task = Task(FlatNet(self._penalty), certifier, self._constants, CurvatureHints(self._shared.diagonal), readout)
        with self._cores():
            earlier = self._driver or partial(self._method, certifier, start)
            self._driver, report = solve_stack(self._cluster, task, self._settings, earlier, float(np.median(alphas)))
            assert certifier.best is not None
            model = self._model(certifier.best.point)
        gaps = certifier.gaps.clamp(min=float(certifier.is_rough))
        objectives, gaps = torch.stack([certifier.objectives, gaps]).cpu().numpy()
        return report, Each(alphas, objectives, gaps, np.full(len(alphas), report.iterations - before)), model

    def _cores(self) -> AbstractContextManager[None]:
        """All, where the workers have nothing left to do."""
        is_large = self._width**2 * (self._width / 6 + len(self.which)) > WORTH_THREADS
        return all_cores() if self._is_exact and is_large else nullcontext()

    def _method(self, certifier: StackCertifier, model: np.ndarray | None, monitor: Monitor) -> Stack:
        oracles: list[StackOracle] = [Passes(self._cluster, self.which)]
        if self._is_exact:
            oracles.insert(0, Quadratic(self._null, self._shared.curvature, self._coupled))
        elif self._rounding:
            oracles.insert(0, Passes(self._cluster, self.which, self._rounding))
        solver = StackedSolver(self._shared, self._penalty, EXACT if self._is_exact else INEXACT)
        start = *self._start(oracles[0], certifier, model), self._curvatures.clone()
        tol, cluster = self._settings.admm.tol, self._cluster
        return Stack(monitor, certifier, self._shared, solver, oracles, start, tol, lambda: cluster.iterations)

    def _start(
        self, oracle: StackOracle, certifier: StackCertifier, model: np.ndarray | None
    ) -> tuple[Tensor, Tangents]:
        """For each target, the better of the model and the null model."""
        width, rows = self._width, torch.arange(len(self.which), device=self._device)
        points, found = zeros(self._null.slopes.shape, self._device), self._null[rows]
        points[:, width:] = self._constants[:, None]
        if self._penalty.bounds is not None:  # they may exclude 0
            points[:, :width] = self._penalty.project(points[:, :width])
            found = oracle.tangents(rows, points)
        if model is None:
            return points, found
        warm = self.columns.from_units(torch.from_numpy(model)).to(self._device)
        warm[:, :width] = self._penalty.project(warm[:, :width])
        if self._loss.quadratic:
            warm[:, width:] = points[:, width:]
        there = oracle.tangents(rows, warm)
        better = certifier.objectives_at(rows, warm, there) < certifier.objectives_at(rows, points, found)
        points[better], found[better] = warm[better], there[better]
        return points, found

    def _model(self, point: Tensor) -> np.ndarray:
        problem = self._settings.problem
        model = self.columns.in_units(point.cpu().view(len(self.which), -1)).add_(0.0).numpy()
        if problem.lower or problem.upper:  # the change of units may round a coefficient past its bound
            coef = model[:, : self._width]
            coef.clip(problem.lower or -math.inf, problem.upper or math.inf, out=coef)
        return model

    def ridge_path(self, alphas: np.ndarray) -> ScoreRidges | None:
        """If least squares with a ridge gives the models of all these alphas by a formula."""
        if not (self._is_exact and self._penalty.is_ridge):
            return None
        with self._cores():
            spectral = self._shared.spectral
            basis = spectral.basis * spectral.units
            pulls = self._null.slopes[:, : self._width] @ -basis.T
        return ScoreRidges(
            self.which, self.columns, basis, spectral.spectrum, pulls, self._constants, torch.tensor(alphas)
        )


def split_model(model: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the intercepts."""
    return model[:, :width], model[:, width] if model.shape[1] > width else np.zeros(len(model))


def _regular(loss: Loss, each: Tensor, needs_constant: bool) -> np.ndarray:
    """The targets that have a null model by a formula."""
    if loss.quadratic:
        return np.arange(each.shape[1])
    regular = []
    for number, figures in enumerate(each.T.tolist()):
        with suppress(InputError):
            loss.check(targets := Targets(*figures))
            varies = targets.low < targets.high or not loss.classifies
            if varies and not (needs_constant and loss.best_constant(targets) is None):
                regular.append(number)
    return np.array(regular, np.int64)


def _metric(cluster: Cluster, settings: Settings, moments: Moments, targets: int) -> str | None:
    """The form of the shared curvature: gram, root or diagonal. None if a working set for each target does better."""
    problem, width, rows = settings.problem, len(moments.mean), sum(report.rows for report in cluster.reports)
    is_dense, coupled = 3 * moments.entries > rows * width, PENALTIES[problem.penalty].couples_targets
    is_ridge = not (problem.l1_ratio or problem.lower or problem.upper or problem.nonnegative)
    most = min(
        WIDEST, max(MAX_DENSE_MATRIX if is_dense else MAX_MATRIX, math.isqrt(moments.entries // cluster.workers))
    )
    if is_dense and is_ridge and not cluster.has_links and 1.5 * rows < width and rows <= WIDEST // 2:
        return "root"
    if width <= most and (coupled or width <= COLUMNS_A_TARGET * targets):
        return "gram"
    return "diagonal" if coupled or (is_ridge and width > most) else None
