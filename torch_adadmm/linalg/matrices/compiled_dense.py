from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.linalg import kernels
from torch_adadmm.linalg.matrices.base import Derive
from torch_adadmm.linalg.matrices.compiled import Compiled
from torch_adadmm.linalg.matrices.dense import DenseMatrix

MAX_STACK = 4  # vectors. For more, a matrix product is quicker.


class CompiledDense(DenseMatrix, Compiled):
    """For data whose rows are contiguous."""

    def call(self, name: str, *arguments: Any) -> None:
        self._call(name, self.data, *arguments)

    def _call(self, name: str, data: Tensor, *arguments: Any) -> None:
        kernels.call(f"dense_{name}_float{8 * data.itemsize}", *data.shape, data.stride(0), data, *arguments)

    def _times(self, data: Tensor, w: Tensor) -> Tensor:
        out = w.new_empty(*w.shape[:-1], len(data))
        self._call("times", data, w.shape[:-1].numel(), w.contiguous(), out)
        return out

    def _add_transposed_times(self, data: Tensor, r: Tensor, out: Tensor) -> Tensor:
        self._call("transposed_times", data, r.shape[:-1].numel(), r.contiguous(), out)
        return out

    def times(self, w: Tensor, precise: bool = False) -> Tensor:
        return super().times(w, precise) if w.shape[:-1].numel() > MAX_STACK else self._times(self.data, w)

    def transposed_times(self, r: Tensor, precise: bool = False) -> Tensor:
        if r.shape[:-1].numel() > MAX_STACK:
            return super().transposed_times(r, precise)
        return self._add_transposed_times(self.data, r, r.new_zeros(*r.shape[:-1], self.shape[1]))

    def fused_gradient(self, w: Tensor, derive: Derive, precise: bool = False) -> Tensor:
        if w.shape[:-1].numel() > MAX_STACK:
            return super().fused_gradient(w, derive, precise)
        out = w.new_zeros(w.shape)
        for block in self.blocks():
            data = self.data[block]
            self._add_transposed_times(data, derive(self._times(data, w), block), out)
        return out

    def sums(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        pivot, (first, second) = self.pivot(weights), weights.new_zeros(2, self.shape[1])
        self.call("sums", weights.contiguous(), pivot, first, second)
        return pivot, first, second

    def row_sizes(self, center: Tensor, scale: Tensor) -> Tensor:
        out = center.new_empty(self.shape[0])
        self.call("row_sizes", center.contiguous(), scale.contiguous(), out)
        return out

    def block_gram(
        self, index: Tensor, roots: Tensor, center: Tensor, single: bool, columns: Tensor | None = None
    ) -> Tensor:
        block = np.empty((len(index), len(center) + 1), np.float32 if single else np.float64)
        chosen = len(center), 0 if columns is None else columns.contiguous()
        self.call("block", len(index), index, *chosen, roots, center.contiguous(), single, block)
        with np.errstate(all="ignore"):
            return torch.from_numpy(block.T @ block)  # numpy sees the symmetry, and does half the work
