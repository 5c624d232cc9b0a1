"""A worker's local problem, solved through the slopes θ of its rows' losses, which are its dual variables.

With g = Σ weight·θ·a, the answer to argmin fᵢ(x) + ½‖x − v‖²_P is x = v − P⁻¹g. θ is kept from one round to the next.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.linalg import kernels
from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.lanczos import leading_eigenpair
from torch_adadmm.linalg.matrices.compiled import Compiled
from torch_adadmm.losses import Loss
from torch_adadmm.objectives.base import Plane
from torch_adadmm.objectives.state import AscentState, SweepState

REST = 3.0  # a row rests for a sweep for each this many typical violations by which it is beyond its bound
GRADIENT_STEPS = 20  # of the twin, which gain about as much as one sweep


class Ascent(ABC):
    slopes: Tensor  # θ
    metric: Tensor | None = None  # P, a diagonal

    def __init__(self, features: Features, loss: Loss, target: Tensor, weights: Tensor) -> None:
        assert loss.dual_curvature is not None
        self._features, self._loss, self._target, self._weights = features, loss, target, weights
        self._dual_curvature, self.slopes = loss.dual_curvature, torch.zeros_like(target)

    def begin(self, point: Tensor) -> Tensor:
        """Returns g. A worker without slopes takes those of a checkpoint, or else those at a model that is not 0."""
        if self.metric is None and (recalled := self._loss.multipliers()):
            self.slopes.copy_(self._loss.slopes_of(recalled[0], self._target))
        elif self.metric is None and point[: len(self._features.scale)].any():
            self.slopes.copy_(self._loss.tangent(self._features.times(point, True), self._target)[1])
        elif self.metric is None:
            return torch.zeros_like(point)
        return self._gradient()

    def multipliers(self) -> Tensor:
        return self._loss.multipliers_of(self.slopes)

    def save_state(self) -> AscentState | None:
        if self.metric is None:
            return None
        return AscentState(self.slopes.clone(), self.metric.clone())

    def restore_state(self, state: AscentState | None) -> None:
        if state is None:
            self.slopes.zero_()
            self.metric = None
            return
        device = self.slopes.device
        self.slopes.copy_(state.slopes.to(device))
        self.use(state.metric.to(device, copy=True))

    def use(self, metric: Tensor) -> None:
        if self.metric is not None and torch.equal(metric, self.metric):  # a new metric costs a pass or more
            return
        features, width, self.metric = self._features, len(self._features.scale), metric
        self._steps = features.scale.square() / metric[:width]
        self._intercept_step = (1 / metric[width:]).sum()
        self._prepare(features.matrix.row_sizes(features.center, self._steps).add_(self._intercept_step))

    def plane(self, point: Tensor) -> Plane:
        """fᵢ at the point, and the plane of the slopes."""
        values = self._loss.tangent(self._features.times(point, True) * (self._weights > 0), self._target)[0]
        value, offset = (torch.stack([values, self._loss.offset(self.slopes, self._target)]) @ self._weights).tolist()
        return Plane(value, offset, self._gradient())

    def _gradient(self) -> Tensor:
        return self._features.transposed_times(self._weights * self.slopes, precise=True)

    @abstractmethod
    def _prepare(self, sizes: Tensor) -> None:
        """Given each row's aᵀP⁻¹a."""

    @abstractmethod
    def sweep(self, x: Tensor) -> None:
        """Improves the slopes, and moves x = v − P⁻¹g with them."""


class CoordinateAscent(Ascent):
    """One row at a time, in a compiled kernel."""

    def __init__(self, features: Features, loss: Loss, target: Tensor, weights: Tensor) -> None:
        super().__init__(features, loss, target, weights)
        self._rows, self._order = target.new_zeros(len(target), 8), np.zeros(len(target), np.int32)
        self._rows[:, 1:5] = torch.stack([target, weights, *loss.slope_range(target)], 1)
        self.slopes, self._sweeps = self._rows[:, 0], 0
        self._units = None if (features.scale * (features.scale - 1) == 0).all() else features.scale
        self._centred = bool(features.center.any())

    def save_state(self) -> AscentState | None:
        state = super().save_state()
        return state and replace(state, sweeps=SweepState(self._sweeps, self._violation, self._rows[:, 7].clone()))

    def restore_state(self, state: AscentState | None) -> None:
        super().restore_state(state)
        sweeps = (state and state.sweeps) or SweepState(0, math.inf, self._rows.new_zeros(()))
        self._sweeps, self._violation, self._rows[:, 7] = sweeps.count, sweeps.violation, sweeps.rests.cpu()

    def _prepare(self, sizes: Tensor) -> None:
        features, self._violation = self._features, math.inf
        curvatures = sizes.mul_(self._weights).add_(self._dual_curvature).clamp_(min=1e-300)
        self._rows[:, 5], self._rows[:, 7] = (self._weights > 0) / curvatures, 0
        self._pull = self._steps * features.center
        self._reach = float(self._intercept_step + self._pull @ features.center)
        if self._centred:
            self._rows[:, 6] = features.matrix.times(self._pull, True)

    def sweep(self, x: Tensor) -> None:
        features, width = self._features, len(self._steps)
        self._sweeps, due = self._sweeps + 1, np.zeros(1, np.int64)
        kernels.call("deal_rows", len(self._rows), self._rows, self._order, self._sweeps, due)
        assert isinstance(features.matrix, Compiled)
        work.charge(2 * features.matrix.product_seconds() * int(due[0]) / max(1, len(self._rows)))
        w = x[:width] if self._units is None else x[:width] * self._units
        shift = float(x[width:].sum() - (w @ features.center if self._centred else 0))
        totals = np.array([shift, 0.0, self._reach, REST * self._violation])
        features.matrix.call(
            "ascend", self._rows, int(due[0]), self._order, self._dual_curvature, self._steps, w, totals
        )
        _, moved, _, self._violation = totals.tolist()
        if self._centred:
            w.add_(self._pull, alpha=moved)
        if self._units is not None:
            x[:width] = torch.where(self._units > 0, w / self._units, x[:width])
        x[width:] -= moved * self._intercept_step


class GradientAscent(Ascent):
    """The twin: accelerated, projected steps of all rows at once. It reads nothing back from the device."""

    def _prepare(self, sizes: Tensor) -> None:
        features, weights, metric = self._features, self._weights, self.metric
        assert metric is not None
        scale = (weights / (sizes * weights + self._dual_curvature)).nan_to_num_(0.0, 0.0).sqrt_()

        def coupling(v: Tensor) -> Tensor:
            return scale * features.times(features.transposed_times(scale * v, True) / metric, True)

        most = leading_eigenpair(coupling, len(weights), weights.device)[0] if len(weights) else 0.0
        self._lengths = (weights > 0) / ((max(1.0, most) + 1) * (sizes * weights + self._dual_curvature)).clamp_(
            min=1e-300
        )
        self._range = self._loss.slope_range(self._target)

    def sweep(self, x: Tensor) -> None:
        features, slopes, first, metric = self._features, self.slopes, self.slopes, self.metric
        assert metric is not None

        def moved(to: Tensor) -> Tensor:
            return x - features.transposed_times(self._weights * (to - first), True) / metric

        ahead = slopes
        for k in range(GRADIENT_STEPS):
            push = features.times(moved(ahead), True).sub_(self._target).sub_(ahead, alpha=self._dual_curvature)
            before, slopes = slopes, ahead.addcmul(self._lengths, push).clamp_(*self._range)
            ahead = before.lerp(slopes, 1 + k / (k + 3))
        self.slopes = slopes
        x.copy_(moved(slopes))


def make_ascent(features: Features, loss: Loss, target: Tensor, weights: Tensor) -> Ascent:
    kind = CoordinateAscent if isinstance(features.matrix, Compiled) else GradientAscent
    return kind(features, loss, target, weights)
