"""A worker's block of the data matrix X, which has shape (m, n)."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

BLOCK_ENTRIES = 2**18  # a block of rows stays in the cache, and bounds the temporary memory


class Matrix(ABC):
    """Products take and return float64. They run in the data's own type, unless they are asked to be precise."""

    shape: tuple[int, int]
    dtype: torch.dtype
    device: torch.device

    @abstractmethod
    def times(self, w: Tensor, precise: bool = False) -> Tensor:
        """X·w"""

    @abstractmethod
    def transposed_times(self, r: Tensor, precise: bool = False) -> Tensor:
        """Xᵀ·r"""

    @abstractmethod
    def moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each column's weighted mean, and Σ weight·(x − mean)², which is exactly 0 for a constant column."""

    @abstractmethod
    def shifted(self, shift: Tensor) -> Self:
        """X − shift, where few entries of the shift are non-zero."""

    @abstractmethod
    def transposed(self) -> Self: ...

    @abstractmethod
    def rows(self, block: slice) -> Tensor:
        """Some rows, dense."""

    def blocks(self) -> Iterator[slice]:
        height = max(256, BLOCK_ENTRIES // max(1, self.shape[1]))
        return (slice(start, min(start + height, self.shape[0])) for start in range(0, self.shape[0], height))

    def gram(self, weights: Tensor, center: Tensor) -> Tensor:
        """AᵀWA for A = [X − center, 1] and weights ≥ 0. Its shape is (n + 1, n + 1)."""
        width = self.shape[1]
        total = weights.new_zeros(width + 1, width + 1)
        roots = weights.sqrt()
        for block in self.blocks():
            scaled = weights.new_ones(block.stop - block.start, width + 1)
            torch.sub(self.rows(block), center, out=scaled[:, :width])
            scaled *= roots[block, None]
            total.addmm_(scaled.T, scaled)
        return total
