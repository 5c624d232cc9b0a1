"""Cholesky factors, on any device."""

from collections.abc import Callable, Iterable
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.linalg.kernels.cholesky import factor_in_place, solver_of

MAX_MATRIX = 2000  # the most coordinates for which a square matrix is held and factored
MAX_DENSE_MATRIX = 5000  # unless each worker's data is larger than that matrix

Inverse = Callable[[Tensor], Tensor]


def shifted(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    total = matrix.clone()
    total.diagonal().add_(diagonal)
    return total


def cholesky_inverse(matrix: Tensor) -> Inverse:
    """Raises LinAlgError if the matrix is indefinite by more than rounding explains."""
    for damping in (0, 1e-12, 1e-9, 1e-6, 1e-4):
        if inverse := try_cholesky(shifted(matrix, damping * matrix.diagonal()) if damping else matrix):
            return inverse
    raise torch.linalg.LinAlgError("the local problem is not convex")


def factor_on_host(matrix: np.ndarray) -> Inverse | None:
    solve = solver_of(matrix)
    return (lambda v: torch.from_numpy(solve(v.numpy()))) if factor_in_place(matrix) else None


def try_cholesky(matrix: Tensor) -> Inverse | None:
    if matrix.is_cpu and len(matrix):
        return factor_on_host(matrix.numpy().copy())
    factor, failed = torch.linalg.cholesky_ex(matrix)

    def inverse(v: Tensor) -> Tensor:
        # For one vector, two triangular solves are five times as fast as cholesky_solve.
        half = torch.linalg.solve_triangular(factor, v[:, None], upper=False)
        return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]

    return None if failed else inverse


def triangular_root(blocks: Iterable[Tensor]) -> Tensor:
    """The R of a QR factorisation of some blocks of rows. RᵀR is their Gram matrix, with twice its digits."""
    return reduce(lambda root, block: torch.linalg.qr(torch.cat([root, block]), mode="r").R, blocks)
