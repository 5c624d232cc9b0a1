"""Stepwise selection on ½xᵀQx − c·x + Σ p(|xⱼ|): one coordinate jumps, and those in the model are refitted.

Beyond its fold, p charges a coordinate a fixed price. So a local minimum keeps coordinates that are not worth theirs,
and lacks some that would be. Descent cannot see that, and among correlated columns neither can a move of one alone.
"""

import numpy as np
from scipy.linalg import blas, lapack

from torch_adadmm.linalg.kernels.cholesky import factor_in_place
from torch_adadmm.penalties.folded import Fold

DEPENDENT = 1e-7  # of its curvature. With less left after a refit, a column repeats those in the model.
WORTHWHILE = 1e-6  # of a coordinate's price
MAX_REFUSALS = 8


class Stepwise:
    """The table is Q with the model's coordinates S swept out: −Q_SS⁻¹, Q_SS⁻¹Q_SN and the Schur complement."""

    def __init__(self, matrix: np.ndarray, fold: Fold, x: np.ndarray, gradient: np.ndarray) -> None:
        self.x, self._gradient, self._fold, self._matrix = x.copy(), gradient, fold, matrix
        self._inside, self._least = fold.is_free(x), DEPENDENT * matrix.diagonal()
        self._open = fold.l1 > 0

    def improve(self) -> bool:
        """Takes the best jump until none gains. False if there was none."""
        if not (self._open.any() and self._sweep_model()):
            return False
        taken = refused = 0
        while refused < MAX_REFUSALS and taken < len(self.x) and (jump := self._best_jump()):
            if self._take(*jump):
                taken += 1
            else:
                self._open[jump[0]], refused = False, refused + 1
        return taken > 0

    def _sweep_model(self) -> bool:
        inside = np.flatnonzero(self._inside)
        if not len(inside):
            self._table = self._matrix.copy()
            return True
        rows = self._matrix.take(inside, 0)
        factor = rows.take(inside, 1)
        if not factor_in_place(factor):
            return False
        root = np.tril(lapack.dtrtri(factor.T, lower=1)[0])
        rows[:, inside] = 0
        rows[np.arange(len(inside)), inside] = -1
        half = root @ rows
        outside = ~self._inside
        self._table = self._matrix * outside * outside[:, None] - half.T @ half
        return True

    def _best_jump(self) -> tuple[int, float] | None:
        fold, x, pivots = self._fold, self.x, self._table.diagonal()
        curvature = np.maximum(np.where(self._inside, -1 / np.minimum(pivots, -1e-300), pivots), self._least)
        ends = fold.prox(x - self._gradient / curvature, curvature)
        step, before, after = ends - x, fold.values(x), fold.values(ends)
        gains = before - after - step * (self._gradient + 0.5 * curvature * step) - WORTHWHILE * (before + after)
        jumps = np.where(self._inside, (ends == 0) | (after > 2 * before), curvature > self._least)
        best = int(np.where(self._open & jumps, gains, 0).argmax())
        return (best, float(ends[best])) if self._open[best] and jumps[best] and gains[best] > 0 else None

    def _take(self, j: int, end: float) -> bool:
        """The gain was judged without the others' penalties and bounds, which may spoil it."""
        fold, column, inside, step = self._fold, self._table[j].copy(), self._inside, end - self.x[j]
        change = column * (-step / column[j] if inside[j] else step)
        x = self.x - change * inside
        x[j] = end
        gradient = self._gradient + change * ~inside
        if inside[j]:
            gradient[j] -= step / column[j]
        cost = 0.5 * (gradient + self._gradient) @ (x - self.x) + (fold.values(x) - fold.values(self.x)).sum()
        if not (cost < 0 and np.array_equal(fold.clipped(x), x)):
            return False
        self.x, self._gradient = x, gradient
        if inside[j] != fold.is_free(x)[j]:
            self._pivot(j, column)
        return True

    def _pivot(self, j: int, column: np.ndarray) -> None:
        table = blas.dger(-1 / column[j], column, column, a=self._table.T, overwrite_a=True).T
        table[j] = table[:, j] = column / abs(column[j])
        table[j, j] = -1 / column[j]
        self._table, self._inside[j] = table, not self._inside[j]
