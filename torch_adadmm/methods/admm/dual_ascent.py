"""ADMM for SVMs too wide for a Hessian. A local solve is one sweep of dual coordinate ascent.

The coordinator, the master and the worker are those of any other run. They differ in the metric, and in that
a certificate costs about two rounds, so that it waits until it may end the run.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from torch_adadmm.certificates.stall import time_left
from torch_adadmm.methods.admm.admm import Admm
from torch_adadmm.methods.admm.coordinator import Coordinator
from torch_adadmm.methods.admm.metric_rule import RidgeShares
from torch_adadmm.methods.admm.parameters import Parameters
from torch_adadmm.methods.admm.schedule import Schedule
from torch_adadmm.methods.base import Position, Start
from torch_adadmm.methods.task import Shape, Task
from torch_adadmm.objectives.base import Evidence, Plane, add_planes
from torch_adadmm.penalties.base import PiecewiseSmooth

STIFFNESS = 4.0  # Pᵢ over the geometric mean of the least curvature, which is the ridge, and the diagonal's
LEANING = 0.25  # a further power of a column's curvature over the rarest one's. Workers disagree most on common ones.
SOFTER = 0.375  # the share of the stiffness that is spared where the rarest column has no curvature but the ridge
RELAXATION = 1.5  # from about 1.8, one sweep is too rough a solve, and the run diverges
PATIENCE = 40  # rounds without progress
FIRST_CHECK = 5  # rounds
# Of the loss's part of the gap to the penalty's. Above, the workers disagree and P is too soft. Below, it is too stiff.
SMOOTH_BALANCE, KINKED_BALANCE = (0.05, 15.0), (0.2, 5000.0)
RETUNING = 1.7  # the factor on the stiffness
MAX_RETUNINGS = 8  # ADMM converges only if its metric comes to rest


class ResidualBalancing(Schedule):
    """A certificate is due when the gap should reach the tolerance. The two parts of that gap tune the metric."""

    def __init__(self, task: Task, tol: float, stiffness: float) -> None:
        assert task.curvature.squares is not None
        self._penalty, self._tol, self.stiffness = cast(PiecewiseSmooth, task.penalty), tol, stiffness
        self._squares, self._smooth = task.curvature.squares, cast(Shape, task.shape).smooth
        self._diagonal = self._squares if self._smooth else task.curvature.typical  # a kink has the target's units
        ridge = self._penalty.curvature(torch.zeros_like(task.start))
        # A free coordinate, such as the intercept, gets the ridge at which it weighs as much in a row as all others.
        matching = self._squares / (self._squares / ridge)[ridge > 0].sum()
        matching = torch.where((matching > 0) & matching.isfinite(), matching, ridge.max())
        self._ridge, self._is_free = torch.where(ridge > 0, ridge, matching), ridge == 0
        self._rounds, self._due = 0, FIRST_CHECK
        self._checked_at, self._gap = 0, math.inf
        self._retunings = self._tuned_at = 0

    def metric(self) -> RidgeShares:
        ridge = self._ridge
        ratio = (self._diagonal / ridge).add_(1)
        least = float(ratio.masked_fill(self._is_free, math.inf).min())
        stiffness = (ratio / least).pow_(LEANING).mul_(self.stiffness * (1 - SOFTER / math.sqrt(least)))
        coupling = ratio.sqrt_().mul_(stiffness).sub_(1).mul_(ridge).clamp_(min=0)
        return RidgeShares("diagonal", 1.0, squares=self._squares, ridges=ridge, coupling=coupling)

    def is_due(self) -> bool:
        self._rounds += 1
        return self._rounds >= self._due

    def record(self, gap: float) -> int:
        rounds, elapsed = self._rounds, self._rounds - self._checked_at
        if not elapsed:
            return 0
        left = time_left(self._gap, gap, elapsed, self._tol)
        longest = max(FIRST_CHECK, rounds / 2, min(rounds, 2 * FIRST_CHECK))
        self._due = rounds + math.ceil(min(max(left, rounds / 16), longest))
        self._checked_at, self._gap = rounds, gap
        return elapsed

    def retuned(self, old: Parameters, point: Tensor, evidence: Sequence[Evidence]) -> Parameters | None:
        has_settled = self._rounds >= 1.5 * self._tuned_at + 2 * FIRST_CHECK
        if not (has_settled and self._retunings < MAX_RETUNINGS and self._gap > 10 * self._tol):
            return None
        plane, ridge = add_planes(cast(Sequence[Plane], evidence)), self._ridge
        of_loss = plane.value - plane.offset - float(plane.slope @ point)
        best = self._penalty.prox(point.addcdiv(plane.slope, ridge, value=-1), ridge.reciprocal())
        of_penalty = 2 * float(ridge @ (best - point).square())  # exact for a ridge
        low, high = SMOOTH_BALANCE if self._smooth else KINKED_BALANCE
        if low * of_penalty <= of_loss <= high * of_penalty:
            return None
        self.stiffness *= RETUNING if of_loss > high * of_penalty else 1 / RETUNING
        self._retunings, self._tuned_at = self._retunings + 1, self._rounds
        return replace(old, metric=self.metric())


class DualAscentAdmm(Admm):
    """It is synchronous. If it stalls without relaxation too, another local solver or method takes over."""

    name = "dual_ascent"

    def start(self, starts: Sequence[Start], resumed: Position | None) -> None:
        coordinator, workers = self.coordinator, self._team.workers
        self._balancing = ResidualBalancing(self._task, self._tol, resumed.tuning if resumed else STIFFNESS)
        coordinator.parameters = replace(coordinator.parameters, metric=self._balancing.metric(), min_arrivals=workers)
        self._team.send(coordinator.start(starts, self._balancing))

    def change_penalty(self, task: Task) -> None:
        """The metric follows the ridge, so the workers begin anew. They keep their rows' dual variables."""
        before, self._task, self._late = self.coordinator, task, []
        self._team.drain()
        auditor = before.auditor
        start = auditor.change_certifier(task.certifier)
        self.coordinator = Coordinator(task.scope, auditor, before.parameters, self._tol, before.iteration)
        self.start([start], None)

    def figures(self) -> dict[str, float]:
        """The workers do not send xᵢ, so the primal residual measures the consensus' step too."""
        master = self.coordinator.master
        step = math.sqrt(self._team.workers) * float(torch.linalg.vector_norm(master.consensus - master.previous))
        return super().figures() | {"loss/lagrangian": self.coordinator.best.objective, "residual/primal": step}

    def position(self) -> Position | None:
        return Position(self.coordinator.master.consensus, self._balancing.stiffness, self._multipliers)


def for_dual_ascent(chosen: Parameters) -> Parameters:
    strategy = replace(chosen.strategy, grace=0.0, patience=PATIENCE, fallbacks=1)
    metric = replace(chosen.metric, name="diagonal")
    return replace(chosen, strategy=strategy, metric=metric, tau=1, relaxation=RELAXATION, warm_duals=True, packed=True)
