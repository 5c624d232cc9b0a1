"""Half of a symmetric matrix, for a link."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_adadmm import work

SINGLE_ERROR = 2.0**-23  # twice the relative rounding of an entry
UNIT = 2**15 - 1  # a correlation of 1, in 16 bits


@dataclass(frozen=True)
class Symmetric:
    """Its entries off the diagonal fill one rectangle, as in LAPACK's rectangular full packed format.

    Of [[A, Bᵀ], [B, C]] that is B beside a square, which has A below its diagonal and C above it.
    """

    diagonal: Tensor
    rectangle: Tensor

    @classmethod
    def of(cls, matrix: Tensor, bits: int = 64) -> Self:
        """Each entry off the diagonal gets so many bits. With 16 it is a correlation, in fixed point."""
        work.charge(work.vectors(6, 0) + work.vectors(1, matrix.numel()))
        half, diagonal = len(matrix) // 2, matrix.diagonal().clone()
        if bits == 16:
            units = diagonal.rsqrt().nan_to_num_(0.0, 0.0)
            matrix = (matrix * units).mul_(UNIT * units[:, None]).nan_to_num_().clamp_(-UNIT, UNIT).round_()
        rectangle = matrix[half:].to({16: torch.int16, 32: torch.float32, 64: matrix.dtype}[bits], copy=True)
        square = rectangle[:, half:].triu_(1)
        square[:half, :half] += matrix[:half, :half].tril(-1).to(square.dtype)
        return cls(diagonal, rectangle)

    def has_size(self, size: int) -> bool:
        """Whether what came over the wire is one of this size."""
        parts = (self.diagonal, (size,)), (self.rectangle, (size - size // 2, size))
        return all(isinstance(part, Tensor) and part.shape == shape for part, shape in parts)

    @staticmethod
    def total(parts: "Sequence[Symmetric]") -> Tensor:
        """The whole of their sum. Its diagonal is raised by about what rounding may cost an eigenvalue."""
        diagonal = torch.stack([part.diagonal for part in parts]).sum(0).double()
        if parts[0].rectangle.dtype == torch.int16:
            matrix = diagonal.new_zeros(len(diagonal), len(diagonal))
            for part in parts:
                roots = part.diagonal.clamp(min=0).sqrt_()
                matrix.addcmul_(_unpacked([part], diagonal).mul_(roots), roots[:, None] / UNIT)
            diagonal *= 1 + len(diagonal) ** 0.5 / UNIT
        else:
            matrix = _unpacked(parts, diagonal)
        if parts[0].rectangle.dtype == torch.float32:
            units = diagonal.reciprocal().nan_to_num_(0.0, 0.0)
            diagonal *= 1 + SINGLE_ERROR * (matrix.square() @ units).mul_(units).sqrt_()
        matrix.diagonal().copy_(diagonal)
        return matrix


def _unpacked(parts: Sequence[Symmetric], diagonal: Tensor) -> Tensor:
    """The sum of their entries off the diagonal."""
    size, half = len(diagonal), len(diagonal) // 2
    work.charge(work.vectors(4, size**2))
    matrix = diagonal.new_zeros(size, size)
    for part in parts:
        matrix[half:] += part.rectangle
    square = matrix[half:, half:]
    matrix[:half, :half] = square[:half, :half].tril(-1)
    square.triu_(1)
    return matrix + matrix.T
