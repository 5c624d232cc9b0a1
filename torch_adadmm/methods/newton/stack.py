"""Proximal Newton for many targets at once, on one curvature that they share.

Each target's Hessian is taken to be a multiple of the columns' Gram matrix C. For least squares that is exact, and one
step ends the fit. For another loss the multiple is Barzilai and Borwein's, and Anderson mixing of the latest points
makes up for the rest. A target whose gap is closed leaves the stack, and so does one that no longer gains.
"""

from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor

from torch_adadmm.certificates.certificate import Certificate
from torch_adadmm.certificates.stacked import StackCertifier
from torch_adadmm.curvature.shared import Shared
from torch_adadmm.methods.base import Method, Monitor, Position, Start
from torch_adadmm.methods.newton.descent import DEVIATIONS
from torch_adadmm.methods.newton.mixing import Mixing
from torch_adadmm.methods.task import Task
from torch_adadmm.objectives.targets import Tangents
from torch_adadmm.oracle.targets import StackOracle
from torch_adadmm.subproblems.stacked import StackedSolver

PATIENCE, EXACT_PATIENCE = 20, 2  # steps without progress; the second where each step is the whole way
GAP_RATIO, LEAST_FALL = 0.7, 0.01  # progress: of the least gap so far, or a fall in the objective of this × tolerance
MOST_CHANGE = 8.0  # of a target's multiple of C, in one step


class Stack(Method):
    """`points` holds each target's best, and `at` the tangents there."""

    name = "single_steps"

    def __init__(
        self,
        monitor: Monitor,
        certifier: StackCertifier,
        shared: Shared,
        solver: StackedSolver,
        oracles: Sequence[StackOracle],
        start: tuple[Tensor, Tangents, Tensor],
        tol: float,
        count: Callable[[], int],
    ) -> None:
        """Each oracle takes over what the one before has left unproved. It overwrites the `start`: the points, their
        tangents by the first oracle, and the multiples of C. `count` gives the updates of the run's earlier solves."""
        self._monitor, self._certifier, self._shared, self._solver = monitor, certifier, shared, solver
        self._all_oracles, self._tol, self._count, self._iteration = oracles, tol, count, count()
        self.points, self.at, self.curvatures = start
        self._width, self._checked = len(shared.diagonal), list[tuple[int, Certificate]]()

    @property
    def ending(self) -> str | None:
        return None if len(self._left) else "converged" if (self._certifier.gaps <= self._tol).all() else "stalled"

    @property
    def iteration(self) -> int:
        return self._iteration

    @property
    def max_delay(self) -> int:
        return 0

    def start(self, starts: Sequence[Start], resumed: Position | None) -> None:
        self._oracles = list(self._all_oracles)
        self._begin(torch.arange(len(self.points), device=self.points.device))
        self._review()

    def change_penalty(self, task: Task) -> None:
        self._certifier, self._iteration = cast(StackCertifier, task.certifier), self._count()
        self.start((), None)

    def _begin(self, rows: Tensor) -> None:
        oracle, certifier = self._oracles[0], self._certifier
        certifier.is_rough, certifier.bounds[rows] = not oracle.proves, 0
        for some in oracle.batches(rows):
            points, found = self.points[some], self.at[some]
            certifier.objectives[some] = objectives = certifier.objectives_at(some, points, found)
            certifier.raise_bounds(some, points, found, self._noise(some, points, objectives))
        self._left, self._idle = rows, torch.zeros_like(certifier.alphas)
        self._marks = certifier.objectives.clone(), certifier.gaps  # at the latest progress
        self._mixing = None if oracle.is_quadratic else Mixing(self.points, certifier.penalty.pooled)
        if oracle.is_quadratic:
            self._solver.expect(self.curvatures / certifier.alphas)

    def _noise(self, rows: Tensor, points: Tensor, objectives: Tensor) -> Tensor:
        spreads = points[:, : self._width].square() @ self._shared.diagonal
        if not self._oracles[0].is_quadratic:
            spreads += points[:, self._width :].square().sum(1)
        noise = self._oracles[0].noise(rows, objectives.abs(), self.curvatures[rows] * spreads)
        return self._certifier.penalty.pooled(noise)

    def advance(self) -> None:
        for rows in self._oracles[0].batches(self._left):
            self._step(rows)
        self._iteration += 1
        self._review()
        self._monitor.updated()

    def _step(self, rows: Tensor) -> None:
        certifier, width = self._certifier, self._width
        starts, slopes = self.points[rows], self.at.slopes[rows]
        if self._mixing:
            starts, slopes = self._mixing.mixed(rows, starts, slopes)
        alphas, curvatures = certifier.alphas[rows], self.curvatures[rows]
        coef = self._solver(starts[:, :width], slopes[:, :width] / alphas[:, None], curvatures / alphas)
        ends = torch.cat([coef, starts[:, width:] - slopes[:, width:] / curvatures[:, None] * bool(self._mixing)], 1)
        found = self._oracles[0].tangents(rows, ends)
        objectives = certifier.objectives_at(rows, ends, found)
        noise = self._noise(rows, ends, objectives.nan_to_num(posinf=0.0))
        certifier.raise_bounds(rows, ends, found, noise)
        taken = objectives <= certifier.objectives[rows] + DEVIATIONS * noise
        if self._mixing:
            self._learn(rows, ends - starts, found.slopes - slopes, taken)
        if not taken.all():
            rows, ends, found, objectives = rows[taken], ends[taken], found[taken], objectives[taken]
        self.points[rows], self.at[rows], certifier.objectives[rows] = ends, found, objectives

    def _learn(self, rows: Tensor, steps: Tensor, changes: Tensor, taken: Tensor) -> None:
        """What the model has missed of the change in the gradient is a subgradient of the objective at the end."""
        assert self._mixing is not None
        pooled, before = self._certifier.penalty.pooled, self.curvatures[rows]
        images = torch.cat([self._shared.curvature.times(steps[:, : self._width]), steps[:, self._width :]], 1)
        found = pooled(torch.linalg.vecdot(steps, changes)) / pooled(torch.linalg.vecdot(steps, images))
        found = torch.where(found.isfinite(), found, torch.where(taken, before, MOST_CHANGE * before))
        was_mixed = self._mixing.record(rows, changes - before[:, None] * images, taken)
        self.curvatures[rows] = found.clamp(before * torch.where(taken | was_mixed, 1 / MOST_CHANGE, 2.0), None)

    def _review(self) -> None:
        certifier, (objectives, gaps) = self._certifier, self._marks
        now, fall = certifier.gaps, LEAST_FALL * max(self._tol, 1e-12)
        progress = (now < GAP_RATIO * gaps) | (certifier.objectives < (1 - fall) * objectives)
        self._marks = certifier.objectives.where(progress, objectives), now.minimum(gaps).where(progress, gaps)
        self._idle = (self._idle + 1).masked_fill_(progress, 0)
        patience = PATIENCE if self._mixing else EXACT_PATIENCE
        self._left = self._left[((now > self._tol) & (self._idle <= patience))[self._left]]
        is_ending = certifier.is_rough and self._monitor.is_near_limit(self._iteration + 1)
        if is_ending or not len(self._left):
            self._next_oracle()
        self._checked.append((self._iteration, certifier.check(self.points)))

    def _next_oracle(self) -> None:
        certifier = self._certifier
        rows = ((certifier.gaps > self._tol) | certifier.is_rough).nonzero()[:, 0]
        if len(self._oracles) > 1 and len(rows):
            del self._oracles[0]
            self.at[rows] = self._oracles[0].tangents(rows, self.points[rows])
            self._begin(rows)
            self._left = rows[certifier.gaps[rows] > self._tol]

    def take_certificates(self) -> list[tuple[int, Certificate]]:
        checked, self._checked = self._checked, []
        return checked

    def figures(self) -> dict[str, float]:
        return {"loss/lagrangian": float(self._certifier.objectives.sum()), "model/targets_left": len(self._left)}

    def advice(self, ending: str, column_name: Callable[[int], str]) -> str:
        return "No step gains any more. Raise admm.tol to accept this model, or use a stronger penalty."
