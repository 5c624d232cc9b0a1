"""One step on a smooth loss plus a folded concave penalty.

The master searches its quadratic model for a good local minimum. Where the loss does not bear that out, or the model
is no matrix, the step is one on the tangent of h. That lies above h, so what gains there gains here.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from torch_adadmm.hessians.cost_model import FACES
from torch_adadmm.hessians.models import MatrixModel, Model
from torch_adadmm.hessians.policy import CHEAP_ROUNDS, HessianPolicy
from torch_adadmm.linalg.fista import QuadraticSolver
from torch_adadmm.methods.newton.descent import Descent
from torch_adadmm.methods.newton.line_search import Move, Search
from torch_adadmm.objectives.rows import PRODUCT_SPEED
from torch_adadmm.oracle.oracle import Oracle
from torch_adadmm.penalties.concave import FoldedConcave

EXACT_ROUNDS = 50  # the price up to which the exact Hessian is bought at once
LOOSE_ROUNDS = 2  # the same, where columns hardly correlate
TALL = 4  # sparse rows for each column, from which that is so as a rule
SEARCH_COST = 0.1  # of a search on a matrix, over the cube of its size
MAX_MISSES = 3  # searches with jumps that the loss did not bear out
JUMP_TRIES = 4


class EagerLadder(HessianPolicy):
    """Which coordinates are worth their price depends on how their columns correlate, so it buys a Hessian sooner."""

    def price(self, oracle: Oracle, x: Tensor) -> None:
        super().price(oracle, x)
        self._judged = self.is_diagonal  # the first steps move too few coordinates to tell
        prices, size = self._prices, len(x)
        self.rows = prices.workers * prices.most.rows
        loose = self.is_diagonal or (prices.is_sparse and self.rows > TALL * size)
        cheap = self.exact <= (LOOSE_ROUNDS if loose else EXACT_ROUNDS) * self.round
        self.exact, self._sampled = self.exact + SEARCH_COST * size**3, self._sampled + SEARCH_COST * size**3
        self.spent = 16 * self.exact if cheap else 0.0

    def affords_careful(self, size: int) -> bool:
        """An exact step along so many coordinates of the set, should they be dependent and need the Hessian's root."""
        root = self._prices.most.root * (size / len(self._typical)) ** 2
        return size <= self._max_matrix and root + FACES * size**3 / PRODUCT_SPEED < CHEAP_ROUNDS * self.round

    def _heed(self, length: float, remaining: float) -> None:
        """Free coefficients often run far along a loss's flat tail, where any caution that stays makes them crawl."""
        super()._heed(length, 0.0)


@dataclass(frozen=True, eq=False)
class _Searching:
    """Stands for h in `MatrixModel.propose`."""

    penalty: FoldedConcave
    jumps: bool

    def matrix_solver(self, matrix: Tensor) -> QuadraticSolver:
        search = self.penalty.search(matrix)
        find, found = search.explore if self.jumps else search.descend, list[Tensor]()

        def solve(linear: Tensor, start: Tensor) -> Tensor:  # a second search would only repeat the first one's end
            found[:] = found or [torch.from_numpy(find(linear.numpy(), start.numpy()))]
            return found[0]

        return solve


class ConcaveDescent(Descent):
    """Its `penalty` is the tangent of h, which gives a step its direction. h itself judges the step."""

    _concave: FoldedConcave
    misses = 0

    @property
    def has_matrix(self) -> bool:
        return isinstance(self.ladder.model, MatrixModel)

    def search(self, whole: float = math.inf) -> Search:
        return replace(super().search(whole), penalty=cast(Any, self._concave))

    def step_on(self, penalty: FoldedConcave, whole: float, jumps: bool) -> bool:
        """With `jumps`, it may leave the basin that it is in. False if no step gains."""
        self._concave, self.penalty = penalty, penalty.tangent(self.at.x)
        model, jumps = self.ladder.model_at(self.oracle, self.at), jumps and self.misses < MAX_MISSES
        if self.has_matrix:
            return (jumps and self._search_model(model, True)) or self._search_model(model, False) or self.step(whole)
        return (jumps and self._jump_alone(model.diagonal(), whole)) or self.step(whole)

    def _search_model(self, model: Model, jumps: bool) -> bool:
        move = self.search().backtrack(model.propose(self.at, cast(Any, _Searching(self._concave, jumps))), 1)
        if move:
            self.take(move)
        self.misses += jumps and not move
        return move is not None

    def _jump_alone(self, curvature: Tensor, whole: float) -> bool:
        """Each coordinate along which the objective is not convex goes to its own best. If that fails, fewer do."""
        x, slope, fold = self.at.x, self.at.gradient, self._concave.fold
        bending = (curvature > 0) & (curvature + self._concave.net.l2 < fold.concavity)
        if not bending.any():
            return False
        step = curvature.where(bending, 1.0).reciprocal()
        ends = self._concave.prox(x - step * slope, step)
        jumping = (bending & ((ends == 0) != (x == 0))).nonzero()[:, 0]
        if not len(jumping):
            return False
        moves = ends - x
        gains = self._concave.values(x) - self._concave.values(ends) - moves * (slope + 0.5 * curvature * moves)
        jumping = jumping[gains[jumping].argsort(descending=True)]

        def path(share: float) -> Tensor:
            chosen = jumping[: math.ceil(share * len(jumping))]
            return x.index_copy(0, chosen, ends[chosen])

        move = self.search(whole).backtrack(path, JUMP_TRIES)
        if move:
            self.at = move.end
        self.misses += not move
        return move is not None

    def take(self, move: Move) -> None:
        """Secant pairs are to hold the curvature of h too. Without it, steps converge no faster than reweighting."""
        if self.has_matrix:
            super().take(move)
            return
        fold, start, end = self._concave.fold, self.at.x, move.end
        bend = torch.from_numpy(fold.slopes(end.x.numpy()) - fold.slopes(start.numpy())) * (start * end.x > 0)
        super().take(replace(move, end=replace(end, gradient=end.gradient + bend * start.sign())))
        self.at = end
