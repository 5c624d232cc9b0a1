import warnings
from typing import Self

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_adadmm.objectives.matrix import Matrix


def _csr(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    return torch.sparse_csr_tensor(starts, columns, values, shape, check_invariants=False)


def _upload(host: csr_array, device: torch.device) -> Tensor:
    index = np.int32 if host.nnz < 2**31 else np.int64  # products with int32 indices are 1.5 times as fast
    arrays = host.indptr.astype(index, copy=False), host.indices.astype(index, copy=False), host.data
    starts, columns, values = (
        torch.from_numpy(np.require(array, requirements=["C", "W"])).to(device) for array in arrays
    )
    return _csr(starts, columns, values, host.shape)


# torch calls CSR a beta feature, once a process. Let it do so here, and not in the user's run.
with warnings.catch_warnings(action="ignore"):
    _upload(csr_array((1, 1)), torch.device("cpu"))


class SparseMatrix(Matrix):
    """CSR, beside a CSR of its transpose: a product with a transposed view is 40 to 150 times slower.

    scipy changes the structure, on the host. On a CPU the tensors share its arrays.
    """

    def __init__(self, host: csr_array, device: torch.device, host_transposed: csr_array | None = None) -> None:
        self._host = host
        self._host_transposed = host.T.tocsr() if host_transposed is None else host_transposed
        self._forward = _upload(self._host, device)
        self._backward = _upload(self._host_transposed, device)
        self.shape, self.dtype, self.device = host.shape, self._forward.dtype, device

    def times(self, w: Tensor, precise: bool = False) -> Tensor:
        return self._product(self._forward, w, precise)

    def transposed_times(self, r: Tensor, precise: bool = False) -> Tensor:
        return self._product(self._backward, r, precise)

    def _product(self, matrix: Tensor, vector: Tensor, precise: bool) -> Tensor:
        if not self._host.nnz:
            return vector.new_zeros(matrix.shape[0], *vector.shape[1:])
        if precise and self.dtype != vector.dtype:
            matrix = _with_values(matrix, matrix.values().double())
        return (matrix @ vector.to(matrix.dtype)).double()

    def moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        if not self._host.nnz:
            return weights.new_zeros(self.shape[1]), weights.new_zeros(self.shape[1])
        total = weights.sum().clamp(min=torch.finfo(weights.dtype).tiny)
        counts = self._backward.crow_indices().diff()
        heaviest = int(weights.argmax())
        # Only a column without gaps can be constant, or have a mean that swamps its spread.
        pivot = self.rows(slice(heaviest, heaviest + 1))[0].double() * (counts == self.shape[0])
        difference = self._backward.values() - pivot.repeat_interleave(counts, output_size=self._host.nnz)
        first = _with_values(self._backward, difference) @ weights
        second = _with_values(self._backward, difference.square_()) @ weights
        return pivot + first / total, (second - first.square() / total).clamp_(min=0)

    def shifted(self, shift: Tensor) -> Self:
        ones = csr_array(np.ones((self.shape[0], 1), self._host.dtype))
        return type(self)(self._host - ones @ csr_array(shift.to("cpu", self.dtype).numpy()[None]), self.device)

    def transposed(self) -> Self:
        return type(self)(self._host_transposed, self.device, self._host)

    def rows(self, block: slice) -> Tensor:
        first, last = self._host.indptr[block.start], self._host.indptr[block.stop]
        starts = self._forward.crow_indices()[block.start : block.stop + 1] - int(first)
        columns, values = self._forward.col_indices()[first:last], self._forward.values()[first:last]
        return _csr(starts, columns, values, (block.stop - block.start, self.shape[1])).to_dense()


def _with_values(matrix: Tensor, values: Tensor) -> Tensor:
    return _csr(matrix.crow_indices(), matrix.col_indices(), values, tuple(matrix.shape))
