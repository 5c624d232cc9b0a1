"""argmin slope·(z − x) + ½·factor·‖z − x‖² + h(z) for each row x of a stack, in the norm of one matrix C."""

from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.curvature.shared import Repeated, Shared
from torch_adadmm.linalg import kernels
from torch_adadmm.linalg.factor import Inverse, shifted
from torch_adadmm.linalg.kernels.cholesky import address_of
from torch_adadmm.penalties.stacked import FlatNet, StackedNet
from torch_adadmm.subproblems.active_set import MAX_FACES, ROUNDING
from torch_adadmm.subproblems.fista import fista

FLOOR = 1e-9  # of the diagonal: repeated columns leave C singular


class StackedSolver:
    def __init__(self, shared: Shared, penalty: StackedNet, tol: float) -> None:
        """An iteration stops once the decrease still to come is about `tol` of that so far."""
        self._shared, self._penalty, self._tol = shared, penalty, tol
        self._factored: tuple[float, Inverse] | None = None

    def expect(self, factors: Tensor) -> None:
        """For a solve whose factors stay as they are. If all are equal, a Cholesky factor spares the eigenvectors."""
        shared, self._factored = self._shared, None
        if self._penalty.is_ridge and not shared.curvature.elementwise and bool((factors == factors[0]).all()):
            inverse = shared.inverse(factor := float(factors[0]))
            self._factored = None if inverse is None else (factor, inverse)

    def __call__(self, x: Tensor, slopes: Tensor, factors: Tensor) -> Tensor:
        shared, penalty = self._shared, self._penalty
        if shared.curvature.elementwise:
            steps = factors.outer(shared.diagonal).reciprocal_()
            return penalty.prox(x - steps * slopes, steps)
        work.charge(work.PRODUCT * 2 * x.numel() * x.shape[1])
        if penalty.is_ridge:
            return x - self._ridge_step(slopes.addcmul(x, penalty.l2), factors)
        if x.is_cpu and kernels.LIBRARY and not penalty.coupled:
            return self._by_sweeps(x, slopes, factors)
        repeated, start = Repeated(shared, factors), x.flatten()
        solve = fista(repeated, FlatNet(penalty), self._tol**0.5 / 10)
        return solve(repeated.times(start) - slopes.flatten(), start).view(x.shape)

    def _ridge_step(self, slopes: Tensor, factors: Tensor) -> Tensor:
        if self._factored is None or not (factors == self._factored[0]).all():
            return self._shared.spectral.solve(factors, slopes)
        return self._factored[1](slopes)

    @cached_property
    def _floored(self) -> np.ndarray:
        return shifted(self._shared.curvature.matrix(), FLOOR * self._shared.diagonal).contiguous().numpy()

    def _by_sweeps(self, x: Tensor, slopes: Tensor, factors: Tensor) -> Tensor:
        """Coordinate descent and the active set method, as for one target, on all the master's cores."""
        penalty, size = self._penalty, x.shape[1]
        box = penalty.bounds or (torch.full_like(penalty.l1, -torch.inf), torch.full_like(penalty.l1, torch.inf))
        ends, gradients = x.clone(memory_format=torch.contiguous_format), slopes.addcmul(x, penalty.l2)
        gradients, weights = gradients.div_(factors[:, None]).contiguous(), factors.reciprocal()
        threads, floored, potrf = min(torch.get_num_threads(), len(x)), self._floored, address_of("dpotrf")

        def solve(rows: np.ndarray) -> None:
            own = slice(rows[0], rows[-1] + 1)
            matrix = floored.copy() if penalty.has_ridge else floored  # each target's ridge goes on its diagonal
            problem = size, matrix, penalty.l1, *box, ends[own], gradients[own], penalty.l2, weights[own]
            room = np.zeros(size + 1, np.int64), np.empty((size, size)), np.empty((8, size))
            limits = self._tol, 20 + size // 10, ROUNDING, MAX_FACES
            kernels.call("descend_each", len(rows), *problem, *limits, potrf, *room)

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(solve, np.array_split(np.arange(len(x)), threads)))
        return ends
