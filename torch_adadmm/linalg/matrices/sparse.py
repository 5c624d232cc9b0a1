import warnings

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_adadmm.linalg.lazy import Lazy
from torch_adadmm.linalg.matrices.base import Matrix, middles_of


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
    """CSR on any device, beside a CSR of its transpose: a product with a transposed view is 40 to 150 times slower.

    scipy changes the structure, on the host. On a CPU the tensors share its arrays.
    """

    dense = False

    def __init__(self, host: csr_array, device: torch.device) -> None:
        self.host = host
        self.shape, self.dtype, self.device = host.shape, getattr(torch, host.dtype.name), device

    @property
    def entries(self) -> int:
        return int(self.host.nnz)

    @Lazy
    def _forward(self) -> Tensor:
        return _upload(self.host, self.device)

    @Lazy
    def _backward(self) -> Tensor:
        return _upload(self.host.T.tocsr(), self.device)

    def times(self, w: Tensor, precise: bool = False) -> Tensor:
        return self._product(self._forward, w, precise)

    def transposed_times(self, r: Tensor, precise: bool = False) -> Tensor:
        return self._product(self._backward, r, precise)

    def _product(self, matrix: Tensor, vector: Tensor, precise: bool) -> Tensor:
        if not self.host.nnz:
            return vector.new_zeros(*vector.shape[:-1], matrix.shape[0])
        if precise and self.dtype != vector.dtype:
            matrix = _with_values(matrix, matrix.values().double())
        return (matrix @ vector.to(matrix.dtype).t()).t().double()

    def sums(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if not self.host.nnz:
            pivot, first, second = weights.new_zeros(3, self.shape[1])
            return pivot, first, second
        counts = self._backward.crow_indices().diff()
        # Only a column without gaps can be constant, or have a mean that swamps its spread.
        pivot = self.pivot(weights) * (counts == self.shape[0])
        difference = self._backward.values() - pivot.repeat_interleave(counts, output_size=self.host.nnz)
        first = _with_values(self._backward, difference) @ weights
        return pivot, first, _with_values(self._backward, difference.square_()) @ weights

    def row_sizes(self, center: Tensor, scale: Tensor) -> Tensor:
        squares = self._row_squares(scale)
        if not center.any():
            return squares
        return (squares - 2 * self.times(center * scale, precise=True) + center.square() @ scale).clamp_(min=0)

    def _row_squares(self, scale: Tensor) -> Tensor:
        return self._product(_with_values(self._forward, self._forward.values().double().square()), scale, False)

    def middles(self, sample: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.host[sample.cpu().numpy()]
        filled = np.flatnonzero(2 * np.bincount(rows.indices, minlength=self.shape[1]) > len(sample))
        found = torch.zeros(2, self.shape[1], dtype=torch.float64)
        if len(filled):
            found[:, filled] = torch.stack(middles_of(torch.from_numpy(rows[:, filled].toarray())))
        return found[0].to(self.device), found[1].to(self.device)

    @Lazy
    def pairs(self) -> float:
        return float(np.square(np.diff(self.host.indptr), dtype=float).sum()) / 2

    def shifted(self, shift: Tensor) -> Matrix:
        shifted = self.host - csr_array(np.ones((self.shape[0], 1))) @ csr_array(shift.cpu().numpy()[None])
        shifted.sort_indices()
        return type(self)(shifted, self.device)

    def transposed(self) -> Matrix:
        return type(self)(self.host.T.tocsr(), self.device)

    def rows(self, index: Tensor) -> Tensor:
        return _upload(self.host[index.cpu().numpy()], self.device).to_dense()

    def columns(self, index: Tensor) -> Matrix:
        return SparseMatrix(self.host[:, index.cpu().numpy()], self.device)


def _with_values(matrix: Tensor, values: Tensor) -> Tensor:
    return _csr(matrix.crow_indices(), matrix.col_indices(), values, tuple(matrix.shape))
