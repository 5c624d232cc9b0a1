"""Symmetric operators, held as a number (0-D), a diagonal (1-D) or a matrix (2-D)."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.linalg.kernels.cholesky import factor_in_place, solver_of

MAX_MATRIX = 2000  # the most coordinates for which a square matrix is held and factored
MAX_DENSE_MATRIX = 5000  # unless each worker's data is larger than that matrix
SINGLE_ABOVE = 256  # variables. A smaller factor costs too little to give up digits for.

Inverse = Callable[[Tensor], Tensor]


def apply(operator: Tensor, v: Tensor) -> Tensor:
    return operator @ v if operator.ndim == 2 else operator * v


def diagonal_of(operator: Tensor) -> Tensor:
    return operator.diagonal() if operator.ndim == 2 else operator


def add(one: Tensor, other: Tensor) -> Tensor:
    """The sum, where `other` has no more dimensions than `one`."""
    if one.ndim < 2 or other.ndim == 2:
        return one + other
    total = one.clone()
    total.diagonal().add_(other)
    return total


def inverse_of(one: Tensor, other: Tensor) -> Inverse:
    """Of their sum, for a preconditioner, which need not be exact."""
    if one.ndim < 2:
        diagonal = one + other
        return lambda v: v / diagonal
    if one.is_cpu and other.ndim == 2 and len(one) > SINGLE_ABOVE:
        with np.errstate(over="ignore"):
            single = np.add(one.numpy(), other.numpy(), out=np.empty(one.shape, np.float32))
        if inverse := _factor_on_host(single):
            return inverse
    return cholesky_inverse(add(one, other))


def cholesky_inverse(matrix: Tensor) -> Inverse:
    """Raises LinAlgError if the matrix is indefinite by more than rounding explains."""
    for damping in (0, 1e-12, 1e-9, 1e-6, 1e-4):
        if inverse := try_cholesky(add(matrix, damping * matrix.diagonal()) if damping else matrix):
            return inverse
    raise torch.linalg.LinAlgError("the local problem is not convex")


def _factor_on_host(matrix: np.ndarray) -> Inverse | None:
    solve = solver_of(matrix)
    return (lambda v: torch.from_numpy(solve(v.numpy()))) if factor_in_place(matrix) else None


def try_cholesky(matrix: Tensor) -> Inverse | None:
    if matrix.is_cpu and len(matrix):
        return _factor_on_host(matrix.numpy().copy())
    factor, failed = torch.linalg.cholesky_ex(matrix)

    def inverse(v: Tensor) -> Tensor:
        # For one vector, two triangular solves are five times as fast as cholesky_solve.
        half = torch.linalg.solve_triangular(factor, v[:, None], upper=False)
        return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]

    return None if failed else inverse
