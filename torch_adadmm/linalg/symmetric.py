"""Half of a symmetric matrix, for a link."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_adadmm import work

SINGLE_ERROR = 2.0**-23  # twice the relative rounding of an entry


@dataclass(frozen=True)
class Symmetric:
    """Its entries off the diagonal fill one rectangle, as in LAPACK's rectangular full packed format.

    Of [[A, Bᵀ], [B, C]] that is B beside a square, which has A below its diagonal and C above it.
    """

    diagonal: Tensor
    rectangle: Tensor

    @classmethod
    def of(cls, matrix: Tensor, single: bool = False) -> Self:
        """The diagonal keeps its precision."""
        work.charge(work.vectors(6, 0) + work.vectors(1, matrix.numel()))
        half = len(matrix) // 2
        rectangle = matrix[half:].to(torch.float32 if single else matrix.dtype, copy=True)
        square = rectangle[:, half:].triu_(1)
        square[:half, :half] += matrix[:half, :half].tril(-1)
        return cls(matrix.diagonal().clone(), rectangle)

    def has_size(self, size: int) -> bool:
        """Whether what came over the wire is one of this size."""
        parts = (self.diagonal, (size,)), (self.rectangle, (size - size // 2, size))
        return all(
            isinstance(part, Tensor) and part.is_floating_point() and part.shape == shape for part, shape in parts
        )

    @staticmethod
    def total(parts: "Sequence[Symmetric]") -> Tensor:
        """The whole of their sum, on the host. Its diagonal is raised by about what rounding may cost an eigenvalue."""
        size = len(parts[0].diagonal)
        work.charge(work.vectors(4, size**2))
        half, matrix = size // 2, torch.zeros(size, size, dtype=torch.float64, device="cpu")
        diagonal = torch.stack([part.diagonal.cpu() for part in parts]).sum(0).double()
        for part in parts:
            matrix[half:] += part.rectangle.cpu()
        square = matrix[half:, half:]
        matrix[:half, :half] = square[:half, :half].tril(-1)
        square.triu_(1)
        matrix = matrix + matrix.T
        if parts[0].rectangle.dtype == torch.float32:
            units = diagonal.reciprocal().nan_to_num_(0.0, 0.0)
            diagonal *= 1 + SINGLE_ERROR * (matrix.square() @ units).mul_(units).sqrt_()
        matrix.diagonal().copy_(diagonal)
        return matrix
