from typing import Self

import torch
from torch import Tensor

from torch_adadmm.objectives.matrix import Matrix


class DenseMatrix(Matrix):
    """Never writes to its data, which may be the caller's own array."""

    def __init__(self, data: Tensor) -> None:
        self.data = data
        self.shape = (data.shape[0], data.shape[1])
        self.dtype, self.device = data.dtype, data.device

    def times(self, w: Tensor, precise: bool = False) -> Tensor:
        if precise and self.dtype != w.dtype:
            return torch.cat([w[:0], *(self.data[block].double() @ w for block in self.blocks())])
        return (self.data @ w.to(self.dtype)).double()

    def transposed_times(self, r: Tensor, precise: bool = False) -> Tensor:
        if precise and self.dtype != r.dtype:
            return sum((r[block] @ self.data[block].double() for block in self.blocks()), r.new_zeros(self.shape[1]))
        return (r.to(self.dtype) @ self.data).double()

    def moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        first, second = weights.new_zeros(2, self.shape[1])
        if not self.shape[0]:
            return first, second
        # Sums about one of the rows lose no digits to a large mean.
        pivot = self.data[weights.argmax(0, keepdim=True)][0].double()
        for block in self.blocks():
            difference = self.data[block] - pivot
            first += weights[block] @ difference
            second += weights[block] @ difference.square_()
        offset = first / weights.sum().clamp(min=torch.finfo(weights.dtype).tiny)
        return pivot + offset, (second - offset * first).clamp_(min=0)

    def shifted(self, shift: Tensor) -> Self:
        return type(self)(self.data - shift.to(self.dtype))

    def transposed(self) -> Self:
        return type(self)(self.data.T)

    def rows(self, block: slice) -> Tensor:
        return self.data[block]
