"""Local minima of ½xᵀQx − c·x + Σ p(|xⱼ|) within a box, for a folded concave p and a small positive definite Q."""

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.linalg import kernels
from torch_adadmm.linalg.kernels.cholesky import factor_in_place, solver_of
from torch_adadmm.penalties.concave import FoldedConcave
from torch_adadmm.penalties.folded import Fold
from torch_adadmm.subproblems.active_set import ActiveSet
from torch_adadmm.subproblems.base import QuadraticSolver
from torch_adadmm.subproblems.stepwise import Stepwise

MAX_FACES = 60  # the master's next update starts from here, and goes on
MAX_ROUNDS = 8  # of stepwise moves, each followed by a descent
SWEEPS = 2  # of coordinate descent on one tangent of p
SETTLED = 1e-3  # of the first sweeps' gain. Sweeps that gain less leave the rest to Newton's method.


def local_search(penalty: FoldedConcave, matrix: Tensor, jumps: bool = False) -> QuadraticSolver:
    """It finds a local minimum that is no higher than its start. With `jumps`, it may leave that start's basin."""
    ridge = penalty.net.l2
    search = LocalSearch((matrix + ridge.diag() if ridge.any() else matrix).numpy(), penalty.fold)
    find = search.explore if jumps else search.descend
    return lambda linear, start: torch.from_numpy(find(linear.numpy(), start.numpy()))


class LocalSearch:
    def __init__(self, matrix: np.ndarray, fold: Fold) -> None:
        self._matrix, self._fold = np.ascontiguousarray(matrix), fold
        self._diagonal = matrix.diagonal().copy()

    def descend(self, linear: np.ndarray, start: np.ndarray) -> np.ndarray:
        """To a local minimum near the start. Coordinate descent finds its face, and Newton's method its place there."""
        x = self._fold.clipped(start)
        gradient = self._matrix @ x - linear
        noise = 1e-13 * np.abs(linear)
        blocked = False
        for _ in range(MAX_FACES):
            if not blocked:  # a sweep would undo the step that has just put a coordinate on its kink
                self._sweep(x, gradient, linear)
            free = self._fold.is_free(x)
            if self._newton_step(x, gradient, np.flatnonzero(free)) and not self._would_leave_kink(x, gradient, noise):
                break
            blocked = bool((free & ~self._fold.is_free(x)).any())
        return x

    def explore(self, linear: np.ndarray, start: np.ndarray) -> np.ndarray:
        """To a local minimum that no coordinate improves by joining or leaving the model, with the others refitted."""
        x = self.descend(linear, start)
        for _ in range(MAX_ROUNDS):
            stepwise = Stepwise(self._matrix, self._fold, x, self._matrix @ x - linear)
            if not stepwise.improve():
                break
            x = self.descend(linear, stepwise.x)
        return x

    def _sweep(self, x: np.ndarray, gradient: np.ndarray, linear: np.ndarray) -> None:
        fold, first = self._fold, 0.0
        for _ in range(4 + np.count_nonzero(x) // 150):  # a larger factor is worth more sweeps to spare
            problem, before = (self._matrix, fold.slopes(x), fold.lower, fold.upper), x.copy()
            if kernels.LIBRARY:
                kernels.call("descend", len(x), *problem, x, gradient, 0.0, np.array([SWEEPS]))
            else:
                x[:] = ActiveSet(*problem).solve(linear, x)
                gradient[:] = self._matrix @ x - linear
            gain = float(np.square(x - before) @ self._diagonal)
            first = first or gain
            if gain <= SETTLED * first:
                return

    def _would_leave_kink(self, x: np.ndarray, gradient: np.ndarray, noise: np.ndarray) -> bool:
        fold, slopes = self._fold, self._fold.slopes(x)
        up = (x < fold.upper) & (np.where(x < 0, slopes, -slopes) - gradient > noise)
        down = (x > fold.lower) & (np.where(x > 0, slopes, -slopes) + gradient > noise)
        return bool(((up | down) & ~fold.is_free(x)).any())

    def _newton_step(self, x: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> bool:
        """Descends between the kinks. True if it reached a local minimum there."""
        if not len(free):
            return True
        fold, now, rows = self._fold.on(free), x[free], self._matrix.take(free, 0)
        block, bent, pull = rows.take(free, 1), fold.is_bent(now), gradient[free]
        for share in (1.0, 0.0) if bent.any() else (1.0,):  # at a saddle, the tangent of p takes its place
            factor = block.copy()
            factor.flat[:: len(free) + 1] -= share * fold.concavity * bent
            if factor_in_place(factor):
                break
        else:
            return False
        direction = -solver_of(factor)(pull + np.copysign(fold.slopes(now), now))
        kink = np.where(direction > 0, fold.upper, fold.lower)
        kink = np.where((fold.slopes(now) > 0) & (np.sign(kink) == -np.sign(now)), 0, kink)
        reach = np.divide(kink - now, direction, out=np.full(len(free), np.inf), where=direction != 0)
        whole = now + direction
        exact = bool(share and reach.min() > 1 and np.array_equal(fold.is_bent(whole), bent))
        exact = exact and np.array_equal(fold.slopes(whole) == 0, fold.slopes(now) == 0)
        if not exact:  # each coordinate stops at its kink
            lengths = np.array([0, min(reach.min(), 1), 0.03, 0.1, 0.3, 0.6, 1, 2, 4, 10, 30])[:, None]
            ends = np.where(reach <= lengths, kink, now + lengths * direction)
            steps = ends - now
            changes = (steps * (pull + 0.5 * steps @ block) + fold.values(ends) - fold.values(now)).sum(1)
            whole = ends[changes.argmin()]
        x[free] = whole
        gradient += (whole - now) @ rows
        return exact
