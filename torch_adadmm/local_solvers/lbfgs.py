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
        self._dual, self._anchor = dual, anchor
        if self._unfactored is not None:
            self._precondition, self._unfactored = self._unfactored.preconditioner(self._metric), None
            self._pairs = InverseBfgs(anchor, PAIRS)
        point = self._trial(start.point, start.value, start.gradient, None)
        steps, residual = 0, 0.0
        while steps < self._max_steps and point.error > self._tol**2 * point.distance + self._noise(point):
            found = None if steps or guess is None else self._try_guess(point, guess)
            found = found or self._line_search(point, self._direction(point))
            if found is None:
                self._pairs.clear()
                residual = 1.0
                break
            if not steps:
                residual = math.sqrt(max(0.0, found.error) / point.error)
            if found.slope_after > found.slope_before:
                self._pairs.add(found.x - point.x, found.slope - point.slope)
            point = found
            steps += 1
        # Without this step, the latest gradient would reach the master only a round later.
        sure = self._whole_hessian and steps <= SURE_STEPS and point.error <= self._tol**2 * point.distance
        answer = point.x - point.scaled_slope if sure else point.x
        return LocalSolution(point.x, point.value, point.gradient, answer, steps, residual)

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
        return -(self._pairs.solve(point.slope, self._precondition, False) if self._pairs else point.scaled_slope)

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
