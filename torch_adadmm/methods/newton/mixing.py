"""Anderson mixing of type I, for each row of a stack of composite problems.

It keeps the latest points with the gradients of the loss and a subgradient of the whole objective. Among their affine
combinations it finds the one at which the secants predict the least objective, and the next step starts from there.
"""

from collections.abc import Callable

import torch
from torch import Tensor

MEMORY = 8  # earlier points
CREDIBLE = 1e-6  # the least eigenvalue that counts, among secants of unit curvature


class Mixing:
    def __init__(self, points: Tensor, pooled: Callable[[Tensor], Tensor]) -> None:
        """`pooled` joins the figures of rows that are one problem."""
        self._pooled, self._slot = pooled, 0
        self._earlier = points.new_zeros(3, len(points), MEMORY, points.shape[1])  # points, gradients, subgradients
        self._known = torch.zeros(len(points), MEMORY, dtype=torch.bool, device=points.device)
        self._residuals = torch.zeros_like(points)  # the subgradient at the best point,
        self._has_residual = torch.zeros_like(self._known[:, 0])  # if a step has found one

    def mixed(self, rows: Tensor, points: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """Given the best points and their gradients: the starts of the next step, and the gradients there."""
        self._best = torch.stack([points, slopes, self._residuals[rows]])
        steps, changes, turns = self._earlier[:, rows].sub_(self._best[:, :, None]).mul_(self._known[rows, :, None])
        products = self._pooled(steps @ turns.mT)
        units = products.diagonal(dim1=1, dim2=2).rsqrt().nan_to_num_(0.0, 0.0)
        values, vectors = torch.linalg.eigh((products + products.mT) / 2 * units[:, :, None] * units[:, None])
        pulls = (self._pooled(steps @ self._best[2, :, :, None]) * units[:, :, None]).mT @ vectors
        shares = (pulls * torch.where(values > CREDIBLE, -1 / values, 0.0)[:, None]) @ vectors.mT * units[:, None]
        return points + (shares @ steps)[:, 0], slopes + (shares @ changes)[:, 0]

    def record(self, rows: Tensor, residuals: Tensor, taken: Tensor) -> Tensor:
        """After the step. Returns whether each had started from a mixture. One that failed forgets its past."""
        was_mixed, self._slot = self._known[rows].any(1), (self._slot + 1) % MEMORY
        self._earlier[:, rows, self._slot], self._known[rows, self._slot] = self._best, self._has_residual[rows]
        self._known[rows] &= taken[:, None]
        self._residuals[rows] = residuals.where(taken[:, None], self._best[2])
        self._has_residual[rows] |= taken
        return was_mixed
