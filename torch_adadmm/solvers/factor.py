"""Symmetric operators, held as a number (0-D), a diagonal (1-D) or a matrix (2-D)."""

import torch
from torch import Tensor

from torch_adadmm.objectives.base import Inverse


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
    return cholesky_inverse(operator) if operator.ndim == 2 else lambda v: v / operator


def cholesky_inverse(matrix: Tensor) -> Inverse:
    """Raises LinAlgError if the matrix is indefinite by more than rounding explains."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    for damping in (1e-12, 1e-9, 1e-6, 1e-4):
        if not failed:
            break
        factor, failed = torch.linalg.cholesky_ex(add(matrix, damping * matrix.diagonal()))
    if failed:
        raise torch.linalg.LinAlgError("the local problem is not convex")

    def inverse(v: Tensor) -> Tensor:
        # For one vector, two triangular solves are five times as fast as cholesky_solve.
        half = torch.linalg.solve_triangular(factor, v[:, None], upper=False)
        return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]

    return inverse
