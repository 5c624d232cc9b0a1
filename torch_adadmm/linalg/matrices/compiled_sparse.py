from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_adadmm.linalg import kernels
from torch_adadmm.linalg.matrices.base import Matrix
from torch_adadmm.linalg.matrices.compiled import Compiled
from torch_adadmm.linalg.matrices.sparse import SparseMatrix

DENSE_SPEED = 16  # a product of two entries in a dense block is this many times as cheap


class CompiledSparse(SparseMatrix, Compiled):
    """It scatters Xᵀ·r, which is as quick as a stored transpose and spares making one."""

    def __init__(self, host: csr_array, device: torch.device) -> None:
        super().__init__(host, device)
        indices = (np.ascontiguousarray(array, np.int32) for array in (host.indptr, host.indices))
        self._arrays = (*indices, np.ascontiguousarray(host.data))
        self._type = host.dtype.name

    def call(self, name: str, *arguments: Any) -> None:
        kernels.call(f"csr_{name}_{self._type}", *map(int, self.shape), *self._arrays, *arguments)

    def times(self, w: Tensor, precise: bool = False) -> Tensor:
        return self._multiply("times", w, w.new_empty(*w.shape[:-1], self.shape[0]))

    def transposed_times(self, r: Tensor, precise: bool = False) -> Tensor:
        return self._multiply("transposed_times", r, r.new_zeros(*r.shape[:-1], self.shape[1]))

    def _multiply(self, name: str, vectors: Tensor, out: Tensor) -> Tensor:
        count = vectors.shape[:-1].numel()
        if count == 1:
            self.call(name, vectors.contiguous(), out)
        else:
            self.call(f"{name}_stack", count, vectors.contiguous(), np.empty((self.shape[1], 4)), out)
        return out

    def sums(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        sums = weights.new_zeros(self.shape[1], 4)  # a column's share one line of the cache
        starts, columns, values = self._arrays
        heaviest = int(weights.argmax())
        entries = slice(starts[heaviest], starts[heaviest + 1])
        sums.numpy()[columns[entries], 3] = values[entries]
        self.call("sums", weights.contiguous(), sums)
        return sums[:, 3], sums[:, 0], sums[:, 1]

    def _row_squares(self, scale: Tensor) -> Tensor:
        out = scale.new_empty(self.shape[0])
        self.call("row_squares", scale.contiguous(), out)
        return out

    def columns(self, index: Tensor) -> Matrix:
        place = np.full(self.shape[1], -1, np.int32)
        place[index.numpy()] = np.arange(len(index))
        starts = np.empty(self.shape[0] + 1, np.int32)
        # Pages that are never written take no memory.
        columns, values = np.empty(self.host.nnz + 1, np.int32), np.empty(self.host.nnz + 1, self.host.dtype)
        self.call("columns", place, starts, columns, values)
        kept = csr_array((self.shape[0], len(index)), dtype=values.dtype)
        kept.indptr, kept.indices, kept.data = starts, columns[: starts[-1]], values[: starts[-1]]
        return CompiledSparse(kept, self.device)

    def gram(
        self, weights: Tensor, center: Tensor, scale: Tensor, sample: Tensor | None = None, single: bool = False
    ) -> Tensor:
        crowded = 2 * DENSE_SPEED * self.pairs > self.shape[0] * self.shape[1] ** 2
        if sample is not None or (self.shape[1] > 4 * DENSE_SPEED and crowded):
            return super().gram(weights, center, scale, sample, single)
        width = len(center)
        out = weights.new_zeros(width + 1, width + 1)
        self.call("gram", weights.contiguous(), out)
        kernels.call("center_gram", width, center.contiguous(), scale.contiguous(), center.new_empty(width), out)
        return out
