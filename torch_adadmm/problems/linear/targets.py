"""Fits many targets on the same rows. One that the stack cannot take, or leaves unproved, gets its own solve."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_adadmm.data.cells import quote
from torch_adadmm.errors import InputError, Interrupted, RunError
from torch_adadmm.losses import Targets, make_loss
from torch_adadmm.penalties import PENALTIES
from torch_adadmm.problems.linear.stack import StackProblem, split_model
from torch_adadmm.problems.linear.supervised import Supervised, measured
from torch_adadmm.problems.penalty import DEFAULT_ALPHA
from torch_adadmm.run.endings import certified
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.requests import Measure
from torch_adadmm.run.result import Each, Fit, PathPoint, Report, SparsePoint
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.snapshots import start_at


class ManyTargets:
    """Like `Supervised`, where an alpha is a vector with an entry for each target."""

    def __init__(
        self,
        cluster: Cluster,
        settings: Settings,
        classes: Sequence[object],
        names: Sequence[str],
        fold: int | None = None,
        path: bool = False,
    ) -> None:
        self._cluster, self._settings, self._classes, self._names = cluster, settings, classes, names
        self.view, self._for_path = Measure(fold=fold), path
        moments = measured(cluster.ask(self.view), fold)
        assert moments.each is not None
        if fold is None:
            self._check(moments.each.T.tolist())
        self.stack, self._is_posed = StackProblem.of(cluster, settings, moments), True
        self._width, self._coupled = len(moments.mean), PENALTIES[settings.problem.penalty].couples_targets
        self._model = np.zeros((len(names), self._width + settings.problem.fit_intercept))
        self._is_warm = cluster.solves < len(cluster.points) and cluster.points[cluster.solves].size == self._model.size
        if self._is_warm:
            self._model = cluster.points[cluster.solves].dense().reshape(self._model.shape)
            if not self.stack:  # each target's own solve gets its row
                del cluster.points[cluster.solves :]

    def _check(self, each: list[list[float]]) -> None:
        loss = make_loss(self._settings.problem.loss, self._settings.problem)
        for name, figures in zip(self._names, each, strict=True):
            try:
                loss.check(Targets(*figures))
            except InputError as error:
                raise InputError(f"The target {quote(name)}: {error}") from None

    @property
    def others(self) -> np.ndarray:
        """The targets outside the stack."""
        return np.setdiff1d(np.arange(len(self._names)), self.stack.which if self.stack else ())

    def lost_workers(self) -> None:
        """Another problem has been posed to them."""
        self._is_posed = False

    def alone(self, target: int, path: bool) -> Supervised:
        """One target's own problem, with all of the iterations that the settings allow."""
        admm = self._settings.admm
        self.lost_workers()
        settings = replace(self._settings, admm=replace(admm, max_iter=admm.max_iter + self._cluster.iterations))
        return Supervised(self._cluster, settings, self._classes, self.view.fold, path, target=int(target))

    def alpha_max(self) -> np.ndarray:
        tops = np.empty(len(self._names))
        if self.stack:
            tops[self.stack.which] = self.stack.alpha_max()
        tops[self.others] = [self.alone(target, True).alpha_max() for target in self.others]
        return np.full_like(tops, tops.max()) if self._coupled else tops

    def fit(self, alpha: float | np.ndarray | None) -> Fit:
        alphas = np.full(len(self._names), math.nan if alpha is None else alpha)
        if alpha is None and self.stack:
            alphas[self.stack.which] = DEFAULT_ALPHA * self.stack.alpha_max()
        return self.solve(alphas).fit()

    def solve(self, alphas: np.ndarray) -> PathPoint:
        """From the answer of the call before. NaN stands for the default alpha."""
        each, reports = Each.unsolved(alphas), list[Report]()
        if self.stack:
            which = self.stack.which
            report, each[which], model = self.solve_stack(alphas[which], not self._for_path)
            self._model = self._among_all(model)
            reports.append(report)
        is_stopped = any(report.status in ("interrupted", "failed") for report in reports)
        if not is_stopped and len(unproved := self._unproved(alphas, each)):
            if reports and not self._coupled:  # what it has left is proved next
                reports = [replace(reports[0], status="converged", gap=0.0)]
            self._solve_alone(unproved, alphas, each, reports)
        coef, intercept = split_model(self._model.copy() if self._for_path else self._model, self._width)
        report = self._summed_up(reports, each, coef)
        return PathPoint(report, float(np.nanmedian(each.alphas)), coef, intercept, each)

    def solve_stack(self, alphas: np.ndarray, is_answer: bool) -> tuple[Report, Each, np.ndarray]:
        """An alpha of 0 has no dual, so what it gets here is only a start."""
        assert self.stack is not None
        self._pose_stack()
        which = self.stack.which
        start, shown = self._model[which] if self._is_warm else None, self._among_all if is_answer else None
        report, each, model = self.stack.solve(np.where(alphas > 0, alphas, 1.0), start, shown)
        if not is_answer and report.status == "interrupted":
            raise Interrupted
        if not is_answer and report.status == "failed":
            raise RunError(report.message)
        is_void = (alphas == 0) & (self.stack.alpha_max() > 0) if (alphas == 0).any() else False
        return report, replace(each, alphas=alphas, gaps=np.where(is_void, math.inf, each.gaps)), model

    def solve_to_score(self, alphas: np.ndarray) -> tuple[Report, np.ndarray]:
        """The stack's targets alone, as for a fold. The checkpoint keeps none of their own solves."""
        assert self.stack is not None
        cluster, (report, each, model) = self._cluster, self.solve_stack(alphas, is_answer=False)
        unproved = np.flatnonzero(each.gaps > self._settings.admm.tol)
        if self._coupled or self._cluster.has_reached(self._settings.admm) or not len(unproved):
            return report, model
        solves, reports = cluster.solves, []
        for row in unproved:
            start_at(cluster, [model[row]])
            fit = self.alone(self.stack.which[row], False).fit(float(alphas[row]))
            model[row] = np.append(fit.coef, fit.intercept)[: model.shape[1]]
            reports.append(fit.report)
            cluster.solves = solves
            del cluster.points[solves:]
        self._pose_stack()
        return max(reports, key=lambda own: own.status != "converged"), model

    def _pose_stack(self) -> None:
        if self.stack and not self._is_posed:
            self._cluster.ask(self.view)
            self.stack.pose()
        self._is_posed = True

    def _among_all(self, stacked: np.ndarray) -> np.ndarray:
        """The stack's model, with the other targets' rows."""
        if self.stack is None or len(stacked) == len(self._model):
            return stacked
        whole = self._model.copy()
        whole[self.stack.which] = stacked
        return whole

    def _unproved(self, alphas: np.ndarray, each: Each) -> np.ndarray:
        if self._coupled or self._cluster.has_reached(self._settings.admm):
            return self.others
        return np.union1d(self.others, np.flatnonzero(each.gaps > self._settings.admm.tol))

    def _solve_alone(self, targets: np.ndarray, alphas: np.ndarray, each: Each, reports: list[Report]) -> None:
        """It adds to the last two."""
        cluster = self._cluster
        if self.stack and not self._for_path:
            cluster.points[cluster.solves - 1] = SparsePoint.of(self._model.ravel())
        for target in targets:
            before = cluster.iterations
            if self._model[target].any():
                start_at(cluster, [self._model[target]])
            try:
                fit = self.alone(target, False).fit(None if math.isnan(alphas[target]) else float(alphas[target]))
            except Interrupted:
                if self._for_path or not reports:
                    raise
                reports.append(
                    replace(reports[-1], status="interrupted", message="The run was interrupted.", gap=math.inf)
                )
                return
            report = fit.report
            self._model[target] = np.append(fit.coef, fit.intercept)[: self._model.shape[1]]
            each[target] = Each.of(fit.alpha, report.objective, report.gap, report.iterations - before)
            reports.append(report)

    def _summed_up(self, reports: list[Report], each: Each, coef: np.ndarray) -> Report:
        worst = max(reports, key=lambda report: (report.status != "converged", report.gap))
        gap, is_proved = float(each.gaps.max()), worst.status == "converged" and worst.certificate == "duality_gap"
        return replace(
            reports[-1],
            status=worst.status,
            message=certified(gap) if is_proved else worst.message,
            objective=float(each.objectives.sum()),
            gap=gap,
            nonzeros=int(np.count_nonzero(coef)),
        )
