"""L-BFGS, warm-started and preconditioned by (H + P)⁻¹. It reads from the device once per trial point."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.curvature.bfgs import InverseBfgs
from torch_adadmm.curvature.metrics import Metric
from torch_adadmm.local_solvers.base import LocalSolution, LocalSolver

PAIRS = 8
SURE_STEPS = 2  # a solve that takes more has a preconditioner too poor to go on without a line search
BRIEF_STEPS = 3  # for each unit of effort
MAX_TRIALS = 25
SUFFICIENT_DECREASE = 1e-4


@dataclass(frozen=True)
class Trial:
    """A point of the subproblem φ(x) = fᵢ(x) + λ·x + ½‖x − anchor‖²_P."""

    x: Tensor
    value: Tensor  # of fᵢ
    gradient: Tensor  # of fᵢ
    slope: Tensor  # ∇φ
    scaled_slope: Tensor  # (H + P)⁻¹·∇φ
    loss: float  # `value`, read from the device
    error: float  # ‖∇φ‖², in the norm of (H + P)⁻¹
    distance: float  # ‖x − anchor‖², in the norm of P
    linear: float  # λ·(x − anchor)
    slope_before: float  # along the step that led here, at its start
    slope_after: float  # and at its end

    @property
    def total(self) -> float:
        return self.loss + self.linear + self.distance / 2


class Lbfgs(LocalSolver):
    """Stops once the error is at most `tol` times the distance from the anchor. Both shrink as ADMM converges."""

    def prepare(self, curvature: Metric, metric: Metric) -> bool:
        self._metric, self._whole_hessian = metric, curvature.whole
        self._unfactored: Metric | None = curvature  # a stage may end before the next solve
        return self.objective.quadratic and curvature.whole  # that Hessian holds everywhere

    def solve(self, start: LocalSolution, dual: Tensor, anchor: Tensor, guess: Tensor | None = None) -> LocalSolution:
        self._pose(dual, anchor, rescales=False)
        point = self._trial(start.point, start.value, start.gradient, None)
        point, steps, residual = self._descend(point, self.tol, self.max_steps, guess)
        # Without this step, the latest gradient would reach the master only a round later.
        sure = self._whole_hessian and steps <= SURE_STEPS and point.error <= self.tol**2 * point.distance
        answer = point.x - point.scaled_slope if sure else point.x
        return LocalSolution(point.x, point.value, point.gradient, answer, steps, residual)

    def solve_briefly(self, start: LocalSolution, dual: Tensor, anchor: Tensor, effort: float) -> LocalSolution:
        """It goes on from the anchor if that is the better start. As a rule the certificate has paid for its pass."""
        self._pose(dual, anchor, rescales=True)
        point = self._trial(start.point, start.value, start.gradient, None)
        if start.point is not anchor:
            other = self._trial(anchor, *self.objective.evaluate(anchor), point)
            self._learn(point, other)
            point = other if other.total < point.total else point
        most = min(self.max_steps, round(BRIEF_STEPS * effort))
        point, steps, residual = self._descend(point, self.tol / effort, most, None)
        answer = point.x + self._direction(point) if steps and residual < 1 else point.x
        return LocalSolution(point.x, point.value, point.gradient, answer, steps, residual)

    def _pose(self, dual: Tensor, anchor: Tensor, rescales: bool) -> None:
        self._dual, self._anchor, self._rescales = dual, anchor, rescales
        if self._unfactored is not None:
            self._precondition, self._unfactored = self._unfactored.preconditioner(self._metric), None
            self._pairs = InverseBfgs(anchor, PAIRS)

    def _descend(self, point: Trial, tol: float, most: int, guess: Tensor | None) -> tuple[Trial, int, float]:
        """Returns its last point, its steps, and the share of the error that the first one left."""
        steps, residual = 0, 0.0
        while steps < most and point.error > tol**2 * point.distance + self._noise(point):
            found = None if steps or guess is None else self._try_guess(point, guess)
            found = found or self._line_search(point, self._direction(point))
            if found is None:
                self._pairs.clear()
                residual = 1.0
                break
            if not steps:
                residual = math.sqrt(max(0.0, found.error) / point.error)
            self._learn(point, found)
            point = found
            steps += 1
        return point, steps, residual

    def _learn(self, origin: Trial, end: Trial) -> None:
        if end.slope_before < end.slope_after < math.inf:
            self._pairs.add(end.x - origin.x, end.slope - origin.slope)

    def _try_guess(self, point: Trial, guess: Tensor) -> Trial | None:
        trial = self._trial(guess, *self.objective.evaluate(guess), point)
        better = trial.error < point.error and trial.total <= point.total + self._rounding(point)
        return trial if better else None

    def _rounding(self, point: Trial) -> float:
        """Of φ's value."""
        return 16 * self.objective.precision * (abs(point.loss) + abs(point.linear) + point.distance)

    def _noise(self, point: Trial) -> float:
        """The size of `error` that rounding alone accounts for."""
        return self.objective.precision**2 * abs(point.loss)

    def _trial(self, x: Tensor, value: Tensor, gradient: Tensor, origin: Trial | None) -> Trial:
        away = x - self._anchor
        work.charge(work.vectors(15, len(x)))
        pull = self._metric.times(away)
        slope = (gradient + self._dual).add_(pull)
        scaled = self._precondition(slope)
        along = (value, value) if origin is None else (origin.slope @ (step := x - origin.x), slope @ step)
        numbers = torch.stack([value, slope @ scaled, away @ pull, self._dual @ away, *along]).tolist()
        return Trial(x, value, gradient, slope, scaled, *numbers)

    def _direction(self, point: Trial) -> Tensor:
        return -(
            self._pairs.solve(point.slope, self._precondition, self._rescales) if self._pairs else point.scaled_slope
        )

    def _line_search(self, point: Trial, direction: Tensor) -> Trial | None:
        length, rounding = 1.0, self._rounding(point)
        for _ in range(MAX_TRIALS):
            x = point.x.add(direction, alpha=length)
            trial = self._trial(x, *self.objective.evaluate(x), point)
            change, before = trial.total - point.total, trial.slope_before
            if not math.isfinite(change + trial.error):
                length *= 0.1
                continue
            if before >= 0:
                return None
            if -before > rounding:
                if change <= SUFFICIENT_DECREASE * before:
                    return trial
            else:  # the values are too close to compare, but the slopes still tell
                change = (before + trial.slope_after) / 2
                if change < 0:
                    return trial
                if length < 0.01:
                    return None
            length *= min(0.5, max(0.1, -before / (2 * (change - before))))  # the least point of a parabola
        return None
