"""argmin ½xᵀQx − c·x + Σ l1ⱼ·|xⱼ|, for a small positive definite Q.

Coordinate descent alone crawls on collinear columns. Here it only brings coordinates in; Newton steps on the
non-zeros do the rest. A warm start usually has the right signs, and then one step on a cached factor is the answer.
"""

import numpy as np
from scipy.linalg import blas, lapack

ROUNDING = 4e-15
MAX_FACES = 200


class ActiveSet:
    def __init__(self, matrix: np.ndarray, l1: np.ndarray) -> None:
        self._matrix = matrix
        self._l1 = l1
        self._diagonal = matrix.diagonal().copy()
        self._factored: tuple[np.ndarray, np.ndarray] | None = None

    def solve(self, linear: np.ndarray, start: np.ndarray) -> np.ndarray:
        x = start.copy()
        gradient = self._matrix @ x - linear
        threshold = self._l1 + ROUNDING * (np.abs(linear) + self._l1)
        for face in range(MAX_FACES):
            entering = np.flatnonzero((x == 0) & (np.abs(gradient) > threshold))
            if face and not len(entering):
                break
            self._enter(x, gradient, entering)
            while not self._newton_step(x, gradient):
                pass  # each short step zeroes a coordinate, so this ends
        return x

    def _enter(self, x: np.ndarray, gradient: np.ndarray, entering: np.ndarray) -> None:
        gains = (np.abs(gradient[entering]) - self._l1[entering]) / np.sqrt(self._diagonal[entering])
        for j in entering[np.argsort(-gains)]:
            excess = abs(gradient[j]) - self._l1[j]
            if excess > 0:
                x[j] = -np.copysign(excess, gradient[j]) / self._diagonal[j]
                gradient += x[j] * self._matrix[j]

    def _newton_step(self, x: np.ndarray, gradient: np.ndarray) -> bool:
        """Descends with the signs held. True if it reached the least point that has these signs."""
        free = np.flatnonzero((x != 0) | (self._l1 == 0))
        if not len(free):
            return True
        now, l1 = x[free], self._l1[free]
        slope = gradient[free] + l1 * np.sign(now)
        factor = self._factor(free)
        direction = -blas.dtrsv(factor, blas.dtrsv(factor, slope, lower=1), lower=1, trans=1)
        crossing = (l1 > 0) & (now * (now + direction) < 0)
        reach = np.divide(-now, direction, out=np.full(len(free), np.inf), where=crossing)
        first = min(1.0, reach.min())

        def stepped(length: float) -> np.ndarray:
            return np.where(reach <= length, -now, length * direction)

        # Stopping at the first sign change is safe. A longer step that zeroes many at once saves factorisations.
        step = stepped(first)
        safe_change = first * (1 - first / 2) * (slope @ direction)
        for length in (1.0, 0.3, 0.1):
            if length > first:
                trial = stepped(length)
                if slope @ trial + 0.5 * np.square(blas.dtrmv(factor, trial, lower=1, trans=1)).sum() < safe_change:
                    step = trial
                    break
        move = np.zeros_like(x)
        move[free] = step
        x += move
        gradient += self._matrix @ move
        return not crossing.any()

    def _factor(self, free: np.ndarray) -> np.ndarray:
        if self._factored is None or not np.array_equal(self._factored[0], free):
            for damping in (0.0, 1e-12, 1e-9, 1e-6, 1e-3):  # rounding can leave a near-singular Q indefinite
                block = self._matrix[free][:, free]
                block.flat[:: len(free) + 1] *= 1 + damping
                factor, failed = lapack.dpotrf(block.T, lower=1, overwrite_a=1, clean=0)
                if not failed:
                    break
            self._factored = free, factor
        return self._factored[1]
