"""argmin ½xᵀQx − c·x + Σ l1ⱼ·|xⱼ| within a box, for a small positive definite Q.

Coordinate descent alone crawls on collinear columns. Here it only moves coordinates off their kinks, which are 0 and
the bounds; Newton steps on the others do the rest. A warm start usually has the right kinks, and then one step on a
cached factor is the answer.
"""

import numpy as np
import torch
from scipy.linalg import blas
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.linalg import kernels
from torch_adadmm.linalg.factor import shifted
from torch_adadmm.linalg.kernels.cholesky import address_of, factor_in_place
from torch_adadmm.linalg.moving import HOST, moved
from torch_adadmm.penalties.elastic_net import ElasticNet
from torch_adadmm.subproblems.base import QuadraticSolver

ROUNDING = 4e-15
MAX_FACES = 200
SWEEP_TOL = 1e-5  # of the decrease so far. The master's next update starts from here, and goes on.
SWEEPS_SUFFICE = 200  # coordinates. With fewer, an exact answer costs next to nothing.


def active_set(penalty: ElasticNet, matrix: Tensor) -> QuadraticSolver:
    """It runs on the host, wherever its tensors lie."""
    penalty, matrix = moved(penalty, HOST), matrix.cpu()
    matrix = matrix + penalty.l2.diag() if penalty.l2.any() else matrix
    kind = CompiledActiveSet if kernels.LIBRARY else ActiveSet
    solver = kind(*(part.numpy() for part in (matrix, penalty.l1, *penalty.box())))
    return lambda linear, start: torch.from_numpy(solver.solve(linear.cpu().numpy(), start.cpu().numpy())).to(
        start.device
    )


def by_few_sweeps(
    penalty: ElasticNet, matrix: Tensor, linear: Tensor, start: Tensor, sweeps: int
) -> tuple[Tensor, bool]:
    """Coordinate descent alone, on the host, and whether that was enough."""
    matrix = shifted(matrix, penalty.l2) if penalty.l2.any() else matrix
    x, left, problem = start.clone(), np.array([sweeps]), (matrix, penalty.l1, *penalty.box())
    kernels.call("descend", len(x), *map(Tensor.contiguous, problem), x, matrix @ x - linear, SWEEP_TOL, left)
    work.charge(work.vectors(8, 0) + work.ENTRY * matrix.numel() * (1 + sweeps - int(left[0])))
    return x, bool(left[0] >= 0)


def solve_each(penalty: ElasticNet, weights: Tensor, matrices: Tensor, linear: Tensor, starts: Tensor) -> Tensor:
    """A stack of such problems, each with the penalty times a weight."""
    matrices = matrices + (weights[:, None] * penalty.l2).diag_embed() if penalty.l2.any() else matrices
    parts = (matrices, weights[:, None] * penalty.l1, *penalty.box(), linear, starts)
    return torch.from_numpy(_solve_each(*(part.contiguous().numpy() for part in parts)))


class CompiledActiveSet:
    """It opens with coordinate descent, for about the price of a few factors, which often is enough."""

    def __init__(self, matrix: np.ndarray, l1: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self._problem = tuple(map(np.ascontiguousarray, (matrix, l1, lower, upper)))
        self._room = np.zeros(len(l1) + 1, np.int64), np.empty(matrix.shape), np.empty((5, len(l1)))

    def solve(self, linear: np.ndarray, start: np.ndarray) -> np.ndarray:
        matrix, l1, lower, upper = self._problem
        sweeps = 20 + len(start) // 10
        x, left = start.clip(lower, upper), np.array([sweeps])
        state = len(x), *self._problem, x, matrix @ x - linear
        kernels.call("descend", *state, SWEEP_TOL, left)
        work.charge(work.vectors(8, 0) + work.ENTRY * matrix.size * (1 + sweeps - int(left[0])))
        if left[0] < 0 or len(x) <= SWEEPS_SUFFICE:
            noise = ROUNDING * (np.abs(linear) + l1)
            work.charge(work.factorisation(int(np.count_nonzero(x))))
            kernels.call("settle", *state, noise, MAX_FACES, address_of("dpotrf"), *self._room)
        return x


class ActiveSet:
    def __init__(self, matrix: np.ndarray, l1: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self._matrix, self._l1, self._lower, self._upper = map(np.ascontiguousarray, (matrix, l1, lower, upper))
        self._diagonal = matrix.diagonal().copy()
        self._factored: tuple[np.ndarray, np.ndarray] | None = None

    def solve(self, linear: np.ndarray, start: np.ndarray) -> np.ndarray:
        x = start.clip(self._lower, self._upper)
        gradient = self._matrix @ x - linear
        noise = ROUNDING * (np.abs(linear) + self._l1)
        for face in range(MAX_FACES):
            gains = self._gains(x, gradient)
            entering = np.flatnonzero(~self._is_free(x) & (gains > noise))
            if face and not len(entering):
                break
            self._descend(x, gradient, entering[np.argsort(-gains[entering] / np.sqrt(self._diagonal[entering]))])
            while not self._newton_step(x, gradient):
                pass  # each short step puts a coordinate on a kink, so this ends
        return x

    def _is_free(self, x: np.ndarray) -> np.ndarray:
        return ((x != 0) | (self._l1 == 0)) & (self._lower < x) & (x < self._upper)

    def _gains(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """How fast the objective falls along each coordinate, in the better direction that is open."""
        up = np.where(x < self._upper, np.where(x < 0, self._l1, -self._l1) - gradient, 0)
        down = np.where(x > self._lower, np.where(x > 0, self._l1, -self._l1) + gradient, 0)
        return np.maximum(up, down)

    def _descend(self, x: np.ndarray, gradient: np.ndarray, order: np.ndarray) -> None:
        for j in order:
            pull, l1 = x[j] * self._diagonal[j] - gradient[j], self._l1[j]
            best = min(max((pull - min(max(pull, -l1), l1)) / self._diagonal[j], self._lower[j]), self._upper[j])
            if best != x[j]:
                gradient += (best - x[j]) * self._matrix[j]
                x[j] = best

    def _newton_step(self, x: np.ndarray, gradient: np.ndarray) -> bool:
        """Descends between the kinks. True if it reached the least point there."""
        free = np.flatnonzero(self._is_free(x))
        if not len(free):
            return True
        now, l1 = x[free], self._l1[free]
        slope = gradient[free] + l1 * np.sign(now)
        factor = self._factor(free)
        direction = -blas.dtrsv(factor, blas.dtrsv(factor, slope, lower=1), lower=1, trans=1)
        kink = np.where(direction > 0, self._upper[free], self._lower[free])
        kink = np.where((l1 > 0) & (now * direction < 0) & (np.sign(kink) == -np.sign(now)), 0, kink)
        reach = np.divide(kink - now, direction, out=np.full(len(free), np.inf), where=direction != 0)
        first = min(1.0, reach.min())

        def stepped(length: float) -> np.ndarray:
            return np.where(reach <= length, kink, now + length * direction)

        # Stopping at the first kink is safe. A longer step that stops many coordinates at once saves factorisations.
        new = stepped(first)
        safe_change = first * (1 - first / 2) * (slope @ direction)
        for length in (1.0, 0.3, 0.1):
            if length > first:
                step = stepped(length) - now
                if slope @ step + 0.5 * np.square(blas.dtrmv(factor, step, lower=1, trans=1)).sum() < safe_change:
                    new = stepped(length)
                    break
        move = np.zeros_like(x)
        move[free], x[free] = new - now, new
        gradient += self._matrix @ move
        return not first < 1

    def _factor(self, free: np.ndarray) -> np.ndarray:
        if self._factored is None or not np.array_equal(self._factored[0], free):
            for damping in (0.0, 1e-12, 1e-9, 1e-6, 1e-3):  # rounding can leave a near-singular Q indefinite
                block = self._matrix.take(free, 0).take(free, 1)
                block.flat[:: len(free) + 1] *= 1 + damping
                if factor_in_place(block):
                    break
            self._factored = free, block.T
        return self._factored[1]


def _solve_each(
    matrices: np.ndarray, l1: np.ndarray, lower: np.ndarray, upper: np.ndarray, linear: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    if not kernels.LIBRARY:
        problems = zip(matrices, l1, linear, starts, strict=True)
        return np.stack([ActiveSet(matrix, weights, lower, upper).solve(*rest) for matrix, weights, *rest in problems])
    x, size = starts.clip(lower, upper), len(lower)
    state = size, matrices, l1, lower, upper, x, (matrices @ x[:, :, None])[:, :, 0] - linear
    room = np.zeros(size + 1, np.int64), np.empty((size, size)), np.empty((5, size))
    kernels.call(
        "settle_each", len(x), *state, ROUNDING * (np.abs(linear) + l1), MAX_FACES, address_of("dpotrf"), *room
    )
    return x
