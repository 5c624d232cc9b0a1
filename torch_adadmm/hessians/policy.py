"""Picks as good a model of the Hessian as the work so far justifies.

From cheap to dear, the models are L-BFGS on a block-diagonal approximation, a Hessian from a sample of the rows, ever
larger samples, and the exact Hessian. The next one is formed once the solve has spent about its price, so a cheap model
that misleads costs a bounded factor.
"""

import math

import torch
from torch import Tensor

from torch_adadmm.hessians.blocks import BlockPolicy
from torch_adadmm.hessians.cost_model import CostModel
from torch_adadmm.hessians.models import MatrixModel, Model
from torch_adadmm.hessians.secant import FaceSecantModel
from torch_adadmm.hessians.tied_secant import TiedSecantModel
from torch_adadmm.oracle.oracle import Oracle, Point

WORTH = 12  # rounds of L-BFGS that one Hessian is expected to save
CHEAP_ROUNDS = 100  # the price of an exact step that no user would notice
SAMPLE_SHARE = 1 / 8  # of what has been spent, which one sampled Hessian may cost
MISLED, BOOST = 0.3, 4  # a sample whose step fails, or is cut to this length, grows by this factor
SLOW = 0.1  # the ratio of two decrements from which a new Hessian gains. Newton's own is far smaller.
FEW = 100  # coordinates, which say little of the rest
COUPLED = 0.12  # a diagonal that misses less of the change in the gradient gains a digit or more in each round
SHORT = 0.5  # the length of a step that asks for more damping
RISE, FALL = 8, 4  # of the damping. It rises faster, so that it does not cycle.
LEAST_DAMPING, FRESH_DAMPING, MOST_DAMPING = 1e-6, 1e-2, 30.0  # the second is where it rises to from 0


def _coupling(diagonal: Tensor, step: Tensor, change: Tensor) -> float:
    """The share of the change along the moved coordinates that no multiple of the diagonal explains."""
    moved = (step != 0) & (diagonal > 0)
    sizes = float(diagonal @ step.square()) * float(torch.where(moved, change.square() / diagonal, 0.0).sum())
    return 1 - float(step @ change) ** 2 / sizes if 0 < sizes < math.inf and moved.sum() > FEW else 1.0


def _damped(damping: float, length: float) -> float:
    """As in Levenberg and Marquardt's method, a step that was cut short asks for more, and a full one for less."""
    if length >= 1:
        return damping / FALL if damping > LEAST_DAMPING else 0.0
    return min(MOST_DAMPING, max(RISE * damping, FRESH_DAMPING)) if length < SHORT else damping


class HessianPolicy:
    """It holds a matrix, or an L-BFGS model, or neither until the next step asks for one."""

    costs: CostModel  # on the working set
    fits: bool  # the working set is small enough for a matrix

    def __init__(self, typical: Tensor, max_matrix: int, quadratic: bool, intercepts: int) -> None:
        self.typical, self.max_matrix, self.quadratic, self._intercepts = typical, max_matrix, quadratic, intercepts
        self.matrix: MatrixModel | None = None
        self._blocks: BlockPolicy | None = None
        self.is_ready = False  # it has had a working set
        self.damping = 1.0  # the share of the loss's safe curvature that is added to its true one
        self.is_diagonal = self._judged = False  # the Hessian nearly is, judged by the steps so far
        self._tied = False  # the penalty ties coordinates
        self._spent = self._credit = 0.0  # by this solve, and by earlier ones of a path for want of a Hessian
        self._boost = 1.0  # on the size of a sample
        self._steps = self._slow_steps = 0  # on the present model. The second counts the latest slow ones in a row.

    @property
    def model(self) -> Model | None:
        return self.matrix or (self._blocks.model if self._blocks else None)

    @property
    def has_matrix(self) -> bool:
        return self.matrix is not None

    @property
    def has_secants(self) -> bool:
        return self._blocks is not None

    @property
    def is_exact(self) -> bool:
        return self.has_matrix and self._takes_all_rows

    @property
    def _takes_all_rows(self) -> bool:
        return self._boost * self.costs.sampled >= self.costs.exact

    @property
    def has_paid_for_exact_step(self) -> bool:
        return self._spent > self.costs.exact_step

    @property
    def is_exact_step_cheap(self) -> bool:
        return self.costs.exact_step < self._spent + CHEAP_ROUNDS * self.costs.round

    def next_solve(self, tied: bool) -> None:
        """A Hessian serves the rest of a path too, so what its lack has cost counts twice."""
        self._credit, self._spent = self._credit + 2 * self._spent if self.has_secants else 0.0, 0.0
        if tied != self._tied:
            self._tied = tied
            self.forget()

    def begin_set(self, oracle: Oracle, x: Tensor) -> None:
        self.costs, self.fits, self.is_ready = CostModel.of(oracle.costs(x), len(x)), len(x) <= self.max_matrix, True
        self.forget()

    def forget(self) -> None:
        self.matrix = self._blocks = None
        self._steps = self._slow_steps = 0

    def expect_short_steps(self) -> None:
        """For a start near the answer, where the true curvature is the better guide."""
        self.damping = FRESH_DAMPING

    def keep(self) -> None:
        """The next step is to use the model as it is."""
        self._slow_steps = 0

    def model_at(self, oracle: Oracle, at: Point) -> Model:
        if self._blocks and oracle.workers is not None:  # the blocks of some workers alone would miss too much
            return self._blocks.model
        if self.fits and (self.has_matrix or oracle.smoothing or self._affords_matrix()):
            return self._matrix_at(oracle, at)
        return self._secants_at(oracle, at)

    def _affords_matrix(self) -> bool:
        saving = (1 if self.is_diagonal else WORTH) * self.costs.round
        return self.costs.sampled <= saving + self._spent / 2 + self._credit

    def _matrix_at(self, oracle: Oracle, at: Point) -> MatrixModel:
        costs, boost = self.costs, SAMPLE_SHARE * self._spent / self.costs.sampled
        grows = not self._takes_all_rows and boost >= 2 * self._boost
        pays = self._slow_steps * WORTH * costs.round >= costs.sampled or (self._slow_steps and oracle.smoothing)
        if self.matrix is None or grows or (pays and not self.quadratic):
            self._boost = boost if grows else self._boost
            self.forget()
            hessian = oracle.hessian(at.x, self.damping, self._boost)
            is_final = self.quadratic and self._takes_all_rows  # one step can end the run, so it is solved twice
            self.matrix = MatrixModel(hessian, oracle.restrict(self.typical), 1 + is_final)
            self._spent += min(costs.exact, self._boost * costs.sampled)
        assert self.matrix is not None
        return self.matrix

    def _secants_at(self, oracle: Oracle, at: Point) -> Model:
        blocks, with_block = self._blocks, not (self.is_diagonal or self._tied)
        if blocks is None:
            typical = oracle.restrict(self.typical)
            model = TiedSecantModel(typical) if self._tied else FaceSecantModel(typical)
            blocks = self._blocks = BlockPolicy(model, self.costs, self._intercepts)
            blocks.form(oracle, at, self.damping, typical, with_block, 0)
        elif blocks.is_due(self._steps) and not self.quadratic:
            blocks.form(oracle, at, self.damping, blocks.model.diagonal(), with_block, self._steps)
        return blocks.model

    def learn(self, step: Tensor, change: Tensor, length: float, contraction: float) -> None:
        """After a step of this length, whose decrement was this share of the one before. It may overwrite both."""
        self._spent, self.damping = self._spent + self.costs.round, _damped(self.damping, length)
        if (model := self.model) is None:
            return
        self._steps += 1
        if self.is_diagonal or not self._judged:
            self.is_diagonal, self._judged = _coupling(model.diagonal(), step, change) < COUPLED, True
        if not (self.quadratic and self.is_exact):
            model.learn(step, change)
            self._slow_steps = self._slow_steps + 1 if contraction > SLOW or length < 1 else 0
        if length < MISLED and self.has_matrix and not self.is_exact:  # the sample lacks some rows of great weight
            self._boost *= BOOST
            self.forget()

    def discard(self) -> bool:
        """After a step that failed. False if there is nothing better to try."""
        was_exact, was_used = self.is_exact, self._steps > 0
        had_block = self._blocks is not None and self._blocks.model.base.has_block
        self.forget()
        self.is_diagonal = False
        if self.fits and not was_exact:
            self._spent, self._boost = max(self._spent, 2 * self.costs.sampled), BOOST * self._boost
            return True
        # A new block's long steps can all be spoilt by kinks. The diagonal's are not.
        self.is_diagonal = had_block and not was_used
        return was_used or had_block
