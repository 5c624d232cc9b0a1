"""Newton's method for a whole path at once. On a small table, a round costs far more than the passes in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.certificates.certificate import PlaneCertifier, relative_gap
from torch_adadmm.hessians.models import add_floor
from torch_adadmm.methods.newton.descent import DEVIATIONS, ROUNDING
from torch_adadmm.methods.newton.newton import FIRST_WEIGHT, SHRINK
from torch_adadmm.methods.task import Shape
from torch_adadmm.objectives.base import Plane
from torch_adadmm.oracle.row_requests import EvaluateAll, Place, ProbeAll
from torch_adadmm.penalties.elastic_net import ElasticNet
from torch_adadmm.subproblems.active_set import solve_each
from torch_adadmm.team.team import Team

MAX_ROUNDS = 25  # what is left then is better served by a solve of its own
STAGE_ROUNDS = 14  # with one weight of a barrier, or before a barrier is tried
LENGTHS = 0.55 ** torch.arange(10, dtype=torch.float64)  # that a step under a barrier is tried at
MAX_SIZE = 100  # variables. The master holds a Hessian for each alpha.
MAX_WORK = 5e6  # a worker's rows × variables², from which Hessians for all alphas cost more than the rounds they save
SHORTER, SHORTEST = 0.3, 1e-3  # the factor on a refused step's length, and where that alpha is left to its own solve
UNDAMPING = 10  # the fall in the damping after a whole step
NEARLY = 0.3  # of the tolerance. A step that gains less is worth a certificate.
CENTRED, WELL_CENTRED = 0.1, 1e-3  # a gain over the barrier's weight, at which a stage ends, or is worth a certificate
LAST_STAGE, BEYOND = 0.5, 0.1  # weights over the gap that is asked for: a proof may pass, and no lower one will help
LEAST_WEIGHT = 1e-12  # of the objective. Below it the Hessians have too few digits.
ROW_WORK = 200  # what a row's loss adds to variables²


def suits_batch(rows: int, size: int) -> bool:
    return size <= MAX_SIZE and rows * (size**2 + ROW_WORK) <= MAX_WORK


@dataclass
class Expansions:
    """Σfᵢ to second order, with a row for each point."""

    points: Tensor
    smoothed: Tensor  # the values that steps are judged by
    values: Tensor
    offsets: Tensor  # of the tangent planes
    slopes: Tensor
    hessians: Tensor

    def __getitem__(self, rows: Tensor) -> "Expansions":
        return Expansions(*(part.index_select(0, rows) for part in vars(self).values()))

    def __setitem__(self, rows: Tensor, other: "Expansions") -> None:
        for part, new in zip(vars(self).values(), vars(other).values(), strict=True):
            part.index_copy_(0, rows, new)


class Batch:
    """The certifier's penalty is that of alpha = 1. `gaps` says how good each of the points in `at` is."""

    def __init__(
        self, team: Team, certifier: PlaneCertifier, alphas: Sequence[float], start: Tensor, typical: Tensor
    ) -> None:
        self._team, self._certifier, self._typical = team, certifier, typical
        self._penalty = cast(ElasticNet, certifier.penalty)
        self._alphas, self._smoothing = start.new_tensor(alphas), 0.0
        self._lengths, self._dampings = torch.ones(2, len(alphas), dtype=start.dtype)
        self.at = self._evaluate(start[None], self._dampings[:1])[torch.zeros(len(alphas), dtype=torch.long)]
        self.gaps = np.full(len(alphas), np.inf)

    @property
    def objectives(self) -> Tensor:
        return self.at.values + self._costs(self.at.points, self._alphas)

    def run(self, tol: float, shape: Shape, may_go_on: Callable[[], bool]) -> None:
        """`may_go_on` is asked before each round."""
        for _ in range(shape.smooth * (STAGE_ROUNDS if shape.piecewise else MAX_ROUNDS)):
            left = self._left(tol, self._lengths > SHORTEST)
            if not len(left) or not may_go_on():
                break
            gains = self._step(left)
            self._certify(left[(gains >= 0) & ((gains < NEARLY * tol * self.at.values[left]) | shape.quadratic)])
        if shape.piecewise:
            self._follow_barrier(tol, may_go_on)

    def _follow_barrier(self, tol: float, may_go_on: Callable[[], bool]) -> None:
        """An interior-point method, as for one alpha."""
        self._smoothing = FIRST_WEIGHT * float(self.objectives.min()) / SHRINK
        while (
            len(left := self._left(tol))
            and self._smoothing > max(BEYOND * tol, LEAST_WEIGHT) * self.objectives[left].min()
        ):
            first, self._smoothing = not self.at.smoothed.ne(self.at.values).any(), SHRINK * self._smoothing
            hessians, self._dampings[left], self._lengths[left] = self.at.hessians[left], 0.0, 1.0
            self.at[left] = self._evaluate(self.at.points[left], self._dampings[left])
            if not first:  # the last Hessian predicts where the central path goes
                self.at.hessians[left] = hessians
            moving, is_last = left, self._smoothing < LAST_STAGE * tol * self.objectives
            for step in range(STAGE_ROUNDS):
                if not (len(moving) and may_go_on()):
                    break
                gains = self._step(moving)
                self._certify(moving[is_last[moving] & (gains < WELL_CENTRED * self._smoothing)])
                unproved = torch.from_numpy(self.gaps > tol)[moving] & (gains >= 0)
                moving = moving[
                    torch.where(is_last[moving], unproved, (gains > CENTRED * self._smoothing) | (step == 0))
                ]

    def _left(self, tol: float, among: Tensor | bool = True) -> Tensor:
        return (torch.from_numpy(self.gaps > tol) & among).nonzero()[:, 0]

    def _step(self, rows: Tensor) -> Tensor:
        """Returns the gain of each, which is −1 where the step was refused."""
        at, alphas = self.at[rows], self._alphas[rows]
        add_floor(at.hessians, self._typical)
        linear = (at.hessians @ at.points[:, :, None])[:, :, 0] - at.slopes
        ends = solve_each(self._penalty, alphas, at.hessians, linear, at.points)
        lengths = self._probe(at.points, ends, alphas) if self._smoothing else self._lengths[rows]
        dampings = torch.where(self._lengths[rows] < 1, float(not self._smoothing), self._dampings[rows] / UNDAMPING)
        found = self._evaluate(self._penalty.project(at.points.lerp(ends, lengths[:, None])), dampings)
        before, after = (each.smoothed + self._costs(each.points, alphas) for each in (at, found))
        taken = (after <= before + DEVIATIONS * ROUNDING * before.abs()) & found.hessians.sum((1, 2)).isfinite()
        self.at[rows[taken]], self.gaps[rows[taken].numpy()] = found[taken.nonzero()[:, 0]], np.inf
        self._lengths[rows], self._dampings[rows] = torch.where(taken, 1.0, SHORTER * lengths), dampings
        return torch.where(taken, (before - after).clamp_(min=0), -1.0)

    def _probe(self, starts: Tensor, ends: Tensor, alphas: Tensor) -> Tensor:
        points = starts.lerp(ends, LENGTHS[:, None, None])
        values = self._team.ask(ProbeAll(self._place(points.flatten(0, 1))))
        totals = values.view(len(LENGTHS), -1) + self._costs(points, alphas)
        totals[0] -= DEVIATIONS * ROUNDING * totals[0].abs()  # a whole step wins a tie
        return LENGTHS[totals.nan_to_num_(torch.inf).argmin(0)]

    def _place(self, points: Tensor) -> Place:
        return Place(points, None, self._smoothing, points.shape[1])

    def _evaluate(self, points: Tensor, dampings: Tensor) -> Expansions:
        return Expansions(points, *self._team.ask(EvaluateAll(self._place(points), dampings)))

    def _costs(self, points: Tensor, alphas: Tensor) -> Tensor:
        return alphas * (points.abs() @ self._penalty.l1 + points.square() @ self._penalty.l2 / 2)

    def _certify(self, rows: Tensor) -> None:
        objectives = self.objectives.tolist()
        for k in rows.tolist():
            self.gaps[k] = self._gap(k, objectives[k])

    def _gap(self, k: int, objective: float) -> float:
        at, alpha = self.at, float(self._alphas[k])
        noise = ROUNDING * (objective + (objective * float(at.hessians[k].diagonal() @ at.points[k].square())) ** 0.5)
        plane = Plane(float(at.values[k]), float(at.offsets[k]) - noise, at.slopes[k])
        return relative_gap(objective, self._certifier.bound(plane, alpha))
