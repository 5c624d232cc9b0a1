"""A worker's block of the data matrix X, which has shape (m, n)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_adadmm import work

BLOCK_ENTRIES = 2**19  # a block of rows stays in the cache, and bounds the temporary memory
GPU_BLOCKS, GPU_ENTRIES = 32, (2**22, 2**27)  # there a block must be worth its launches, and cost little memory
BYTES_OF_ROOM = 200  # that a device has for each entry of a block, which is worked on in several copies of float64

Derive = Callable[[Tensor, slice], Tensor]  # from some rows' products, and which rows they are, to their residuals


def middles_of(rows: Tensor) -> tuple[Tensor, Tensor]:
    """On the CPU numpy sorts them, ten times as fast as torch."""
    if not rows.is_cpu:
        centre = rows.double().sort(0).values[(len(rows) - 1) // 2].clone()
        return centre, (rows - centre).abs_().sort(0).values[(len(rows) - 1) // 2].clone()
    columns, middle = np.array(rows.numpy().T, np.float64, order="C"), (len(rows) - 1) // 2
    columns.sort()
    median = columns[:, middle].copy()
    with np.errstate(all="ignore"):
        np.abs(np.subtract(columns, median[:, None], out=columns), out=columns).sort()
    return torch.from_numpy(median), torch.from_numpy(columns[:, middle].copy())


class Matrix(ABC):
    """Products take and return float64: one vector, or a stack of them with one in each row.

    They may run in the data's own type, unless they are asked to be precise.
    """

    shape: tuple[int, int]
    dtype: torch.dtype  # of a product that is not asked to be precise. Half precision is multiplied in single.
    device: torch.device
    pairs: Any  # of stored entries that share a row, if it is sparse
    dense = True  # a row costs as much as its width, so a Hessian is worth sampling
    is_half = False  # it is stored in 16 bits
    is_frugal = False  # a copy might not fit, as it is in half precision, mapped from a file, or streamed
    room = math.inf  # the bytes that are free on its device, if it does not fit there

    @abstractmethod
    def times(self, w: Tensor, precise: bool = False) -> Tensor:
        """X·w"""

    @abstractmethod
    def transposed_times(self, r: Tensor, precise: bool = False) -> Tensor:
        """Xᵀ·r"""

    def fused_gradient(self, w: Tensor, derive: Derive, precise: bool = False) -> Tensor:
        """Xᵀ·derive(X·w). A subclass may go block by block, so that it reads the data from memory once.

        Unless they are precise, it may give `derive` products of its own type, and take such residuals.
        """
        return self.transposed_times(derive(self.times(w, precise), slice(None)), precise)

    @abstractmethod
    def sums(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A pivot, Σ weight·(x − pivot) and Σ weight·(x − pivot)². A constant column is its own pivot."""

    @abstractmethod
    def shifted(self, shift: Tensor) -> "Matrix":
        """X − shift, where few entries of the shift are non-zero."""

    @abstractmethod
    def transposed(self) -> "Matrix": ...

    @abstractmethod
    def rows(self, index: Tensor) -> Tensor:
        """Some rows, dense."""

    @abstractmethod
    def columns(self, index: Tensor) -> "Matrix":
        """Some columns, by an index that ascends."""

    def tiles(self, height: int, precise: bool) -> Iterator[tuple[slice, "Matrix"]]:
        """Runs of about so many rows, for several products each. The next may overwrite one."""
        yield slice(None), self

    @property
    def entries(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def transfer(self) -> float:
        """What a pass must wait for its rows to reach the device, in the units of `Costs`."""
        return 0.0

    def product_seconds(self, count: int = 1) -> float:
        """The charge for its product with so many vectors. Each one beyond the first finds the entries in the cache."""
        first, further = (work.ENTRY, work.PRODUCT) if self.dense else (work.SPARSE_ENTRY, work.ENTRY)
        return work.vectors(4, count * sum(self.shape)) + self.entries * (first + (count - 1) * further)

    def gram_seconds(self, rows: int, width: int) -> float:
        """The same for the Gram matrix of so many of its rows and columns."""
        products = rows * width * (2 * work.ENTRY + width * work.PRODUCT / 2)
        if not self.dense:
            products = min(products, work.SPARSE_ENTRY * float(self.pairs) * rows / max(1, self.shape[0]))
        return products + work.vectors(4, width**2)

    @property
    def precision(self) -> float:
        """Of a product that is not asked to be precise."""
        return torch.finfo(self.dtype).eps

    def blocks(self, rows: int | None = None, entries: int = BLOCK_ENTRIES, outputs: int = 0) -> Iterator[slice]:
        """`entries` suit a CPU. A row may have more `outputs` than it has columns."""
        if self.device.type != "cpu":
            entries = max(entries, GPU_ENTRIES[0], min(GPU_ENTRIES[1], self.entries // GPU_BLOCKS))
            entries = int(min(entries, self.room / BYTES_OF_ROOM))
        elif self.is_half:  # a block in double precision takes four times its room
            entries //= 4
        rows, height = self.shape[0] if rows is None else rows, max(256, entries // max(1, self.shape[1], outputs))
        return (slice(start, min(start + height, rows)) for start in range(0, rows, height))

    @work.charged(lambda matrix, weights: 3 * matrix.product_seconds())
    def moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each column's weighted mean, and Σ weight·(x − mean)², which is exactly 0 for a constant column."""
        if not self.shape[0]:
            return weights.new_zeros(self.shape[1]), weights.new_zeros(self.shape[1])
        pivot, first, second = self.sums(weights)
        offset = first / weights.sum().clamp(min=torch.finfo(weights.dtype).tiny)
        return pivot + offset, (second - offset * first).clamp_(min=0)

    def pivot(self, weights: Tensor) -> Tensor:
        """Sums about one of the rows lose no digits to a large mean."""
        return self.rows(weights.argmax(0, keepdim=True))[0].double()

    def middles(self, sample: Tensor) -> tuple[Tensor, Tensor]:
        """Of each column in some rows, the median, and the median distance from that."""
        return middles_of(self.rows(sample).double())

    @abstractmethod
    def row_sizes(self, center: Tensor, scale: Tensor) -> Tensor:
        """Σⱼ scaleⱼ·(xⱼ − centerⱼ)² of each row."""

    def gram(
        self, weights: Tensor, center: Tensor, scale: Tensor, sample: Tensor | None = None, single: bool = False
    ) -> Tensor:
        """AᵀWA for A = [(X − center)·scale, 1] and weights ≥ 0. Its shape is (n + 1, n + 1).

        With a sample of rows, `weights` are theirs. `single` allows products in float32.
        """
        index = torch.arange(self.shape[0], device=self.device) if sample is None else sample
        roots, entries = weights.sqrt(), max(BLOCK_ENTRIES, 2048 * min(self.shape[1], 2048))
        first, *others = list(self.blocks(len(index), entries)) or [slice(0, 0)]
        total = self.block_gram(index[first], roots[first], center, single).double()
        for block in others:
            total += self.block_gram(index[block], roots[block], center, single)
        if scale.is_cpu and (scale == 1).all():  # elsewhere, finding out costs more than the products
            return total
        scale = torch.cat([scale, scale.new_ones(1)])
        return total.mul_(scale).mul_(scale[:, None])

    def block_gram(
        self, index: Tensor, roots: Tensor, center: Tensor, single: bool, columns: Tensor | None = None
    ) -> Tensor:
        block, rows = roots.new_ones(len(index), len(center) + 1), self.rows(index)
        torch.sub(rows if columns is None else rows[:, columns], center, out=block[:, :-1])
        block = block.mul_(roots[:, None]).to(torch.float32 if single else torch.float64)
        return block.T @ block
