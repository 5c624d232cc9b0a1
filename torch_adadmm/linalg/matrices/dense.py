import torch
from torch import Tensor

from torch_adadmm.linalg.matrices.base import Derive, Matrix

COPY_SHARE = 0.3  # the most of its columns that a shard copies
SMALL = 2**20  # entries, of which a copy does no harm


class DenseMatrix(Matrix):
    """On any device. It never writes to its data, which may be the caller's own array."""

    def __init__(self, data: Tensor) -> None:
        self.data = data
        self.shape = (data.shape[0], data.shape[1])
        self.dtype, self.device = data.dtype, data.device

    def times(self, w: Tensor, precise: bool = False) -> Tensor:
        if precise and self.dtype != w.dtype:
            return torch.cat([w[..., :0], *(w @ self.data[block].double().T for block in self.blocks())], -1)
        return (w.to(self.dtype) @ self.data.T).double()

    def transposed_times(self, r: Tensor, precise: bool = False) -> Tensor:
        if precise and self.dtype != r.dtype:
            zeros = r.new_zeros(*r.shape[:-1], self.shape[1])
            return sum((r[..., block] @ self.data[block].double() for block in self.blocks()), zeros)
        return (r.to(self.dtype) @ self.data).double()

    def sums(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        pivot, (first, second) = self.pivot(weights), weights.new_zeros(2, self.shape[1])
        for block in self.blocks():
            difference = self.data[block] - pivot
            first += weights[block] @ difference
            second += weights[block] @ difference.square_()
        return pivot, first, second

    def shifted(self, shift: Tensor) -> Matrix:
        # Single precision would round a cell that is far from the shift, so a small matrix gives it up.
        return type(self)(self.data - (shift if self.entries <= SMALL else shift.to(self.dtype)))

    def transposed(self) -> Matrix:
        return DenseMatrix(self.data.T)

    def rows(self, index: Tensor) -> Tensor:
        return self.data[index]

    def columns(self, index: Tensor) -> Matrix:
        if len(index) > COPY_SHARE * self.shape[1] and self.shape[0] * len(index) > SMALL:
            return Picked(self, index)
        return type(self)(self.data.gather(1, index.expand(self.shape[0], -1)))


class Picked(Matrix):
    """Some columns of a matrix, where a copy would take too much memory."""

    def __init__(self, whole: Matrix, index: Tensor) -> None:
        self._whole, self._index = whole, index
        self.shape, self.dtype, self.device = (whole.shape[0], len(index)), whole.dtype, whole.device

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
