from typing import cast

import torch
from torch import Tensor

from torch_adadmm.curvature.metrics import Metric
from torch_adadmm.local_solvers.base import LocalSolution, LocalSolver
from torch_adadmm.objectives.base import Evidence, LocalObjective
from torch_adadmm.objectives.linear import LinearObjective
from torch_adadmm.objectives.state import MultiplierState


class DualAscent(LocalSolver):
    """One sweep over the rows' dual variables θ, which the objective keeps from one solve to the next.

    Its "gradient" is g = Σ weight·θ·a, the slope of a plane beneath fᵢ. It needs λᵢ = −g, which ADMM's update keeps.
    """

    def __init__(self, objective: LocalObjective) -> None:
        super().__init__(objective)
        self._ascent = cast(LinearObjective, objective).ascent

    def start(self, point: Tensor) -> LocalSolution:
        self._value = torch.zeros(
            (), dtype=point.dtype
        )  # a sweep does not tell fᵢ, so that of the latest certificate stands
        return LocalSolution(point, self._value, self._ascent.begin(point), point)

    def prepare(self, curvature: Metric, metric: Metric) -> bool:
        self._ascent.use(metric.diagonal())
        return False

    def solve(self, start: LocalSolution, dual: Tensor, anchor: Tensor, guess: Tensor | None = None) -> LocalSolution:
        x = anchor.clone()  # the answer for the present θ
        self._ascent.sweep(x)
        return LocalSolution(x, self._value, start.gradient, x, 1)

    def advance(self, point: Tensor) -> bool:
        return False

    def evidence(self, point: Tensor) -> Evidence:
        plane = self._ascent.plane(point)
        self._value = torch.tensor(plane.value, dtype=point.dtype)
        return plane

    def multipliers(self) -> MultiplierState:
        return MultiplierState(self._ascent.multipliers().float(), 1.0)
