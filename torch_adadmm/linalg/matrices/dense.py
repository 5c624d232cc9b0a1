from collections.abc import Iterator
from functools import reduce

import torch
from torch import Tensor

from torch_adadmm.linalg.matrices.base import Derive, Matrix

COPY_SHARE, FRUGAL_COPY_SHARE = 0.3, 0.08  # the most of its columns that a shard copies
SMALL = 2**20  # entries, of which a copy does no harm
FEW_OUTPUTS = 4  # whose products take little room beside the data


class DenseMatrix(Matrix):
    """On any device. It never writes to its data, which may be the caller's own array."""

    def __init__(self, data: Tensor, is_mapped: bool = False) -> None:
        self.data, self.is_half = data, data.itemsize == 2
        self.is_frugal = self.is_half or is_mapped
        self.shape = (data.shape[0], data.shape[1])
        self.dtype, self.device = torch.float32 if self.is_half else data.dtype, data.device

    def _parts(self, precise: bool, outputs: int = 0) -> Iterator[tuple[slice, Tensor]]:
        """Its rows in the type of a product: all at once if they are of that type, and the outputs are few."""
        dtype = torch.float64 if precise else self.dtype
        if not self.shape[0] or (dtype == self.data.dtype and outputs <= FEW_OUTPUTS):
            return iter([(slice(None), self.data.to(dtype))])
        if dtype == self.data.dtype:
            return ((block, self.data[block]) for block in self.blocks(outputs=outputs))
        return self._copies(dtype, outputs)

    def _copies(self, dtype: torch.dtype, outputs: int = 0) -> Iterator[tuple[slice, Tensor]]:
        """Each block overwrites the last. Fresh ones would fragment the heap, until it held as much as all of them."""
        room = None
        for block in self.blocks(outputs=outputs):
            rows = self.data[block]
            room = rows.new_empty(rows.shape, dtype=dtype) if room is None else room[: len(rows)]
            yield block, room.copy_(rows)

    def tiles(self, height: int, precise: bool) -> Iterator[tuple[slice, Matrix]]:
        for start in range(0, self.shape[0], height):
            block = slice(start, min(start + height, self.shape[0]))
            yield block, DenseMatrix(self.data[block].to(torch.float64 if precise else self.dtype))

    def times(self, w: Tensor, precise: bool = False) -> Tensor:
        w = w if precise else w.to(self.dtype)
        if w.dtype == self.data.dtype:
            return (w @ self.data.T).double()
        out = w.new_empty(*w.shape[:-1], self.shape[0], dtype=torch.float64)
        for block, rows in self._copies(w.dtype):
            out[..., block] = w @ rows.T
        return out

    def transposed_times(self, r: Tensor, precise: bool = False) -> Tensor:
        return total_of(r[..., block].to(rows.dtype) @ rows for block, rows in self._parts(precise))

    def fused_gradient(self, w: Tensor, derive: Derive, precise: bool = False) -> Tensor:
        outputs, w = w.shape[:-1].numel(), w if precise else w.to(self.dtype)
        return total_of(
            derive(w @ rows.T, block).to(rows.dtype) @ rows for block, rows in self._parts(precise, outputs)
        )

    def sums(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        pivot, (first, second) = self.pivot(weights), weights.new_zeros(2, self.shape[1])
        is_even = not self.data.is_cpu and self.entries > SMALL and bool((weights == weights[0]).all())
        room = pivot.new_empty(next(self.blocks()).stop, len(pivot))
        for block in self.blocks():
            difference = torch.sub(self.data[block], pivot, out=room[: block.stop - block.start])
            first += weights[block] @ difference
            if is_even:  # one reading, where squares take three
                second += weights[0] * torch.linalg.vector_norm(difference, dim=0).square_()
            else:
                second += weights[block] @ difference.square_()
        return pivot, first, second

    def row_sizes(self, center: Tensor, scale: Tensor) -> Tensor:
        """Its uses need few digits, so a GPU finds it in the data's own precision."""
        dtype = torch.float64 if self.data.is_cpu else self.dtype
        roots, away = scale.sqrt().to(dtype), (-center * scale.sqrt()).to(dtype)
        sizes, room = scale.new_empty(self.shape[0]), roots.new_empty(next(self.blocks(), slice(0)).stop, len(roots))
        for block in self.blocks():
            rows = torch.addcmul(away, self.data[block], roots, out=room[: block.stop - block.start])
            sizes[block] = torch.linalg.vector_norm(rows, dim=1)
        return sizes.square_()

    def shifted(self, shift: Tensor) -> Matrix:
        # Single precision would round a cell that is far from the shift, so a small matrix gives it up.
        return type(self)(self.data - (shift if self.entries <= SMALL else shift.to(self.dtype)))

    def transposed(self) -> Matrix:
        return DenseMatrix(self.data.T)

    def rows(self, index: Tensor) -> Tensor:
        return self.data[index]

    def columns(self, index: Tensor) -> Matrix:
        share = FRUGAL_COPY_SHARE if self.is_frugal else COPY_SHARE
        if len(index) > share * self.shape[1] and self.shape[0] * len(index) > SMALL:
            return Picked(self, index)
        return type(self)(self.data.gather(1, index.expand(self.shape[0], -1)))


def total_of(parts: Iterator[Tensor]) -> Tensor:
    """In double precision."""
    return reduce(Tensor.add_, parts, next(parts).double())


class Picked(Matrix):
    """Some columns of a matrix, where a copy would take too much memory."""

    def __init__(self, whole: Matrix, index: Tensor) -> None:
        self._whole, self._index, self.is_half = whole, index, whole.is_half
        self.shape, self.dtype, self.device = (whole.shape[0], len(index)), whole.dtype, whole.device
        self.is_frugal, self.room = whole.is_frugal, whole.room

    @property
    def transfer(self) -> float:
        return self._whole.transfer

    def _spread(self, w: Tensor) -> Tensor:
        return w.new_zeros(*w.shape[:-1], self._whole.shape[1]).index_copy_(-1, self._index, w)

    def times(self, w: Tensor, precise: bool = False) -> Tensor:
        return self._whole.times(self._spread(w), precise)

    def transposed_times(self, r: Tensor, precise: bool = False) -> Tensor:
        return self._whole.transposed_times(r, precise)[..., self._index]

    def fused_gradient(self, w: Tensor, derive: Derive, precise: bool = False) -> Tensor:
        return self._whole.fused_gradient(self._spread(w), derive, precise)[..., self._index]

    def sums(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        pivot, first, second = (sums[self._index] for sums in self._whole.sums(weights))
        return pivot, first, second

    def row_sizes(self, center: Tensor, scale: Tensor) -> Tensor:
        return self._whole.row_sizes(self._spread(center), self._spread(scale))

    def block_gram(
        self, index: Tensor, roots: Tensor, center: Tensor, single: bool, columns: Tensor | None = None
    ) -> Tensor:
        chosen = self._index if columns is None else self._index[columns]
        return self._whole.block_gram(index, roots, center, single, chosen)

    def shifted(self, shift: Tensor) -> Matrix:
        return Picked(self._whole.shifted(self._spread(shift)), self._index)

    def transposed(self) -> Matrix:
        return DenseMatrix(self._whole.transposed().rows(self._index))  # only a shard of few rows is asked

    def rows(self, index: Tensor) -> Tensor:
        return self._whole.rows(index).gather(1, self._index.expand(len(index), -1))

    def columns(self, index: Tensor) -> Matrix:
        return self._whole.columns(self._index[index])
