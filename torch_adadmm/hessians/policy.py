"""Buys as good a model of the curvature as the work so far justifies.

The rungs are an outline with secant pairs, a Hessian from a sample of rows, ever larger samples, and the exact Hessian.
A rung is bought once the run has spent about its price, so a cheap model that misleads costs a bounded factor.
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torch_adadmm.curvature.block_diagonal import BlockDiagonal
from torch_adadmm.hessians.cost_model import CostModel
from torch_adadmm.hessians.models import MatrixModel, Model
from torch_adadmm.hessians.proximal_secant import ProximalSecantModel
from torch_adadmm.hessians.secant import SecantModel
from torch_adadmm.oracle.oracle import Oracle, Point

WORTH = 12  # rounds of the secant model that one Hessian is expected to save
BLOCK_ROUNDS = 5  # and that a dense block in its outline is
CHEAP_ROUNDS = 100
FEW = 100  # coordinates, which say little of the rest
COUPLED = 0.12  # a diagonal that misses less of the change in the gradient gains a digit or more in each round
FIRST_REFRESH, REFRESH = 3, 2.5  # the round of an outline's first renewal, and the ratio of each to the one before
FALLEN = 0.01  # of the objective. After a smaller fall, a renewal waits until slow rounds have cost twice its price.
MISMATCH = 0.1  # in the curvature along a step, from which a new Hessian gains
SLOW = 0.1  # the ratio of two decrements that shows the same
LEAST_CAUTION, MOST_CAUTION = 1e-6, 30.0


def _coupling(diagonal: Tensor, step: Tensor, change: Tensor) -> float:
    """The share of the change along the moved coordinates that no multiple of the diagonal explains."""
    moved = (step != 0) & (diagonal > 0)
    sizes = float(diagonal @ step.square()) * float(torch.where(moved, change.square() / diagonal, 0.0).sum())
    return 1 - float(step @ change) ** 2 / sizes if 0 < sizes < math.inf and moved.sum() > FEW else 1.0


class HessianPolicy:
    def __init__(self, typical: Tensor, max_matrix: int, quadratic: bool, intercepts: int) -> None:
        self._whole_typical, self._max_matrix, self.quadratic = typical, max_matrix, quadratic
        self._intercepts = intercepts
        self.damping, self.spent, self._boost = 1.0, 0.0, 1.0
        self.model: Model | None = None
        self.is_diagonal = self._judged = False  # the Hessian nearly is, judged by the steps so far
        self._tied = False  # the penalty ties coordinates
        self._credit = 0.0  # what earlier solves of a path spent for want of a Hessian

    def next_solve(self, tied: bool = False) -> None:
        """A Hessian serves the rest of a path too, so what its lack has cost counts twice."""
        self._credit = self._credit + 2 * self.spent if isinstance(self.model, SecantModel) else 0.0
        self.spent = 0.0
        if tied != self._tied:
            self._tied, self.model = tied, None

    def price(self, oracle: Oracle, x: Tensor) -> None:
        """For a new working set."""
        costs = oracle.costs(x)
        self.shares: Sequence[float] = [each.weight for each in costs]
        self._prices = prices = CostModel.of(costs, len(x))
        self.round, self._sampled, self.exact, self.careful = prices.round, prices.sampled, prices.exact, prices.careful
        self.fits, self.model = len(x) <= self._max_matrix, None
        self._typical, self._since, self._stale = oracle.restrict(self._whole_typical), 0.0, True

    @property
    def is_exact(self) -> bool:
        return isinstance(self.model, MatrixModel) and self._boost * self._sampled >= self.exact

    @property
    def is_careful_cheap(self) -> bool:
        return self.careful < self.spent + CHEAP_ROUNDS * self.round

    def model_at(self, oracle: Oracle, at: Point) -> Model:
        model = self.model
        if oracle.workers is not None and isinstance(model, SecantModel):  # some workers' outline would miss too much
            return model
        affordable = self._sampled <= (1 if self.is_diagonal else WORTH) * self.round + self.spent / 2 + self._credit
        if self.fits and (oracle.smoothing or affordable or isinstance(model, MatrixModel)):
            boost = max(self._boost, self.spent / (8 * self._sampled))
            better = not self.is_exact and boost >= 2 * self._boost
            worn = self._stale and not self.quadratic and (oracle.smoothing or 4 * self._since >= self._sampled)
            if not isinstance(model, MatrixModel) or better or worn:
                self._boost = boost if better or model is None else self._boost
                self._boost = self._boost if self._boost >= 2 else 1.0
                final = self.quadratic and self._boost * self._sampled >= self.exact  # one step can end the run
                model = MatrixModel(oracle.hessian(at.x, self.damping, self._boost), self._typical, 1 + final)
                self.spent, self._since = self.spent + min(self.exact, self._boost * self._sampled), 0.0
        elif not isinstance(model, SecantModel):
            kind = ProximalSecantModel if self._tied else SecantModel
            model, self._rounds = kind(partial(self._survey, oracle, at, self._typical), self._typical), 0
            self._due = FIRST_REFRESH
        elif self._rounds >= self._due and (
            self._fallen > FALLEN or (self._stale and self._since > 2 * self._block_price)
        ):
            self._due = int(REFRESH * self._rounds)
            if not self.quadratic or self._block_size(at) > 1.5 * self._bought:
                model.refresh(partial(self._survey, oracle, at, model.diagonal()))
        self.model = model
        return model

    def _width(self, at: Point) -> int:
        return (len(at.x) - self._intercepts) // max(1, self._prices.most.outputs)

    def _block_size(self, at: Point) -> int:
        budget = 0.0 if self.is_diagonal or self._tied else BLOCK_ROUNDS * self.round + 0.3 * self.spent
        return self._prices.block_size(self._width(at), budget)

    def _survey(self, oracle: Oracle, at: Point, diagonal: Tensor) -> BlockDiagonal:
        """Its block takes the columns of the most curvature, among those that are in use if a working set has many."""
        self._bought, block = self._block_size(at), None
        self._since, self._fallen, self._block_price = 0.0, 0.0, self._prices.block(self._bought, self._width(at))
        if self._bought:
            merit = diagonal * (at.x != 0) if oracle.coordinates is not None and self._prices.is_sparse else diagonal
            merit = merit[: len(merit) - self._intercepts].view(self._prices.most.outputs, -1).sum(0)
            block = merit.topk(self._bought, sorted=False).indices.sort().values
            block = block[merit[block] > 0] if self._prices.is_sparse else block
            block = block if len(block) else None
        return oracle.block_diagonal(at.x, self.damping, block)

    def learn(self, before: Point, after: Point, length: float, contraction: float, remaining: float) -> None:
        """After a step of this length. Its decrement was these shares of the one before, and of the objective."""
        self.spent, self._since = self.spent + self.round, self._since + self.round
        self._heed(length, remaining)
        if self.model is None:
            return
        if isinstance(self.model, SecantModel):
            self._rounds, self._fallen = self._rounds + 1, self._fallen + length * remaining
        step, change = after.x - before.x, after.gradient - before.gradient
        if self.is_diagonal or not self._judged:
            most = COUPLED * (3 if self._judged else 1)
            self.is_diagonal, self._judged = _coupling(self.model.diagonal(), step, change) < most, True
        if not (self.quadratic and self.is_exact):
            mismatch = self.model.learn(step, change)
            self._stale = mismatch > MISMATCH or contraction > SLOW or length < 1
            if mismatch > 3 * MISMATCH or length < 1:  # no update mends that
                self._since += 2 * self.round
        if length < 0.3 and isinstance(self.model, MatrixModel) and not self.is_exact:
            self._boost, self.model = 4 * self._boost, None

    def _heed(self, length: float, remaining: float) -> None:
        """A step that was cut short asks for more of the loss's stand-in curvature, and a full one for less."""
        if length >= 1:
            least = min(self.damping, 1.0, 0.3 * remaining)
            self.damping = max(least, self.damping / 4) if self.damping > LEAST_CAUTION else 0.0
        elif length < 0.5:
            self.damping = min(MOST_CAUTION, max(8 * self.damping, 1e-2))

    def keep(self) -> None:
        """The next step is to use the model as it is."""
        self._stale = False

    def discard(self) -> bool:
        """After a step that failed. False if there is nothing better to try."""
        blocked = isinstance(self.model, SecantModel) and self.model.block_diagonal.gram is not None
        fresh, exact, self.model = not self._since, self.is_exact, None
        self.is_diagonal = False
        if self.fits and not exact:
            self.spent, self._boost = max(self.spent, 2 * self._sampled), 4 * self._boost
            return True
        # A block's long steps can all be spoilt by kinks. The diagonal's are not.
        self._since, self.is_diagonal = 0.0, fresh and blocked
        return not fresh or blocked
