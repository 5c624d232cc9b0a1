"""Symmetric operators, held as a number (0-D), a diagonal (1-D) or a matrix (2-D)."""

import torch
from torch import Tensor

from torch_adadmm.kernels.cholesky import factor_in_place, solver_of
from torch_adadmm.objectives.base import Inverse

SINGLE_ABOVE = 400  # variables. A smaller factor costs too little to give up digits for.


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


def inverse_of(operator: Tensor) -> Inverse:
    """For a preconditioner, which need not be exact."""
    if operator.ndim < 2:
        return lambda v: v / operator
    large = len(operator) > SINGLE_ABOVE and operator.is_cpu
    return (large and _try_cholesky(operator, torch.float32)) or cholesky_inverse(operator)


def cholesky_inverse(matrix: Tensor) -> Inverse:
    """Raises LinAlgError if the matrix is indefinite by more than rounding explains."""
    for damping in (0, 1e-12, 1e-9, 1e-6, 1e-4):
        if inverse := _try_cholesky(add(matrix, damping * matrix.diagonal()) if damping else matrix, matrix.dtype):
            return inverse
    raise torch.linalg.LinAlgError("the local problem is not convex")


def _try_cholesky(matrix: Tensor, dtype: torch.dtype) -> Inverse | None:
    if matrix.is_cpu and len(matrix):
        upper = matrix.to(dtype, copy=True, memory_format=torch.contiguous_format).numpy()
        solve = solver_of(upper)
        return (lambda v: torch.from_numpy(solve(v.numpy()))) if factor_in_place(upper) else None
    factor, failed = torch.linalg.cholesky_ex(matrix)

    def inverse(v: Tensor) -> Tensor:
        # For one vector, two triangular solves are five times as fast as cholesky_solve.
        half = torch.linalg.solve_triangular(factor, v[:, None], upper=False)
        return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]

    return None if failed else inverse
