import torch
from torch import Tensor

from torch_adadmm.objectives.matrix import Matrix
from torch_adadmm.objectives.picked import Picked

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
        return type(self)(self.data - shift.to(self.dtype))

    def transposed(self) -> Matrix:
        return DenseMatrix(self.data.T)

    def rows(self, index: Tensor) -> Tensor:
        return self.data[index]

    def columns(self, index: Tensor) -> Matrix:
        if len(index) > COPY_SHARE * self.shape[1] and self.shape[0] * len(index) > SMALL:
            return Picked(self, index)
        return type(self)(self.data.gather(1, index.expand(self.shape[0], -1)))
