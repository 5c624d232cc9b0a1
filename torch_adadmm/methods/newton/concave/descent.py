"""One step on a smooth loss plus a folded concave penalty.

The master searches its quadratic model for a good local minimum. Where the loss does not bear that out, or the model
is no matrix, the step is one on the tangent of h. That lies above h, so what gains there gains here.
"""

import math
from dataclasses import replace

from torch import Tensor

from torch_adadmm.hessians.models import MatrixModel
from torch_adadmm.hessians.policy import CHEAP_ROUNDS, HessianPolicy
from torch_adadmm.methods.newton.descent import Descent
from torch_adadmm.methods.newton.line_search import LineSearch
from torch_adadmm.oracle.oracle import Ahead, Oracle
from torch_adadmm.penalties.concave import FoldedConcave
from torch_adadmm.subproblems.local_search import local_search

EXACT_ROUNDS = 50  # the price up to which the exact Hessian is formed at once
LOOSE_ROUNDS = 2  # the same, where columns hardly correlate
TALL = 4  # sparse rows for each column, from which that is so as a rule
SEARCH_COST = 0.1  # of a search on a matrix, over the cube of its size
MAX_MISSES = 3  # searches with jumps that the loss did not bear out
JUMP_TRIES = 4


class EagerPolicy(HessianPolicy):
    """Which coordinates are worth their price depends on how their columns correlate, so it forms a Hessian sooner."""

    def begin_set(self, oracle: Oracle, x: Tensor, ahead: Ahead = ()) -> None:
        super().begin_set(oracle, x, ahead)
        costs, size = self.costs, len(x)
        loose = self.is_diagonal or (costs.is_sparse and costs.rows > TALL * size)
        self._at_once = costs.exact <= (LOOSE_ROUNDS if loose else EXACT_ROUNDS) * costs.round
        self.costs = costs.with_solves_of(SEARCH_COST * size**3)
        self._spent, self._judged = 0.0, self.is_diagonal  # the first steps move too few coordinates to tell
        if self._at_once:
            self._boost = max(self._boost, 2 * self.costs.exact / self.costs.sampled)

    def _affords_matrix(self) -> bool:
        return self._at_once or super()._affords_matrix()

    def affords_exact_step(self, size: int) -> bool:
        """Along so many coordinates of the set."""
        return size <= self.max_matrix and self.costs.step_on_root(size) < CHEAP_ROUNDS * self.costs.round


class ConcaveDescent(Descent):
    """Its `penalty` is the tangent of h, which gives a step its direction. h itself judges the step."""

    _concave: FoldedConcave
    misses = 0

    def search(self, whole: float = math.inf) -> LineSearch:
        return replace(super().search(whole), penalty=self._concave)

    def step_on(self, penalty: FoldedConcave, whole: float, jumps: bool) -> bool:
        """With `jumps`, it may leave the basin that it is in. False if no step gains."""
        self._concave, self.penalty = penalty, penalty.tangent(self.at.x)
        model, jumps = self.policy.model_at(self.oracle, self.at), jumps and self.misses < MAX_MISSES
        if matrix := self.policy.matrix:
            return (jumps and self._search_model(matrix, True)) or self._search_model(matrix, False) or self.step(whole)
        return (jumps and self._jump_alone(model.diagonal(), whole)) or self.step(whole)

    def _search_model(self, model: MatrixModel, jumps: bool) -> bool:
        at, matrix = self.at, model.matrix()
        end = local_search(self._concave, matrix, jumps)(matrix @ at.x - at.gradient, at.x)
        move = self.search().backtrack(lambda length: end, 1)
        if move:
            self.take(move)
        self.misses += jumps and not move
        return move is not None

    def _jump_alone(self, curvature: Tensor, whole: float) -> bool:
        """Each coordinate along which the objective is not convex goes to its own best. If that fails, fewer do."""
        x, slope, fold = self.at.x, self.at.gradient, self._concave.fold
        concave = (curvature > 0) & (curvature + self._concave.net.l2 < fold.concavity)
        if not concave.any():
            return False
        step = curvature.where(concave, 1.0).reciprocal()
        ends = self._concave.prox(x - step * slope, step)
        jumping = (concave & ((ends == 0) != (x == 0))).nonzero()[:, 0]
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
