from torch import Tensor

from torch_adadmm.objectives.matrix import Derive, Matrix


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

    def there_and_back(self, w: Tensor, derive: Derive, precise: bool = False) -> Tensor:
        return self._whole.there_and_back(self._spread(w), derive, precise)[..., self._index]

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
        from torch_adadmm.objectives.dense import DenseMatrix

        return DenseMatrix(self._whole.transposed().rows(self._index))  # only a shard of few rows is asked

    def rows(self, index: Tensor) -> Tensor:
        return self._whole.rows(index).gather(1, self._index.expand(len(index), -1))

    def columns(self, index: Tensor) -> Matrix:
        return self._whole.columns(self._index[index])
