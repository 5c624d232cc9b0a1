"""What sparse matrices have in common, wherever their entries lie."""

import warnings
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_adadmm.linalg.matrices.base import Matrix


def csr_tensor(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    return torch.sparse_csr_tensor(starts, columns, values, shape, device=values.device, check_invariants=False)


def with_values(matrix: Tensor, values: Tensor) -> Tensor:
    return csr_tensor(matrix.crow_indices(), matrix.col_indices(), values, tuple(matrix.shape))


def upload(host: csr_array, device: torch.device) -> Tensor:
    index = np.int32 if host.nnz < 2**31 else np.int64  # products with int32 indices are 1.5 times as fast
    arrays = host.indptr.astype(index, copy=False), host.indices.astype(index, copy=False), host.data
    starts, columns, values = (
        torch.from_numpy(np.require(array, requirements=["C", "W"])).to(device) for array in arrays
    )
    return csr_tensor(starts, columns, values, host.shape)


# torch calls CSR a beta feature, once a process. Let it do so here, and not in the user's run.
with warnings.catch_warnings(action="ignore"):
    upload(csr_array((1, 1)), torch.device("cpu"))


class Csr(Matrix):
    """CSR beside a CSR of its transpose: a product with a transposed view is 40 to 150 times slower."""

    dense = False
    _forward: Any  # X and Xᵀ as tensors, which a subclass may put off making
    _backward: Any

    @abstractmethod
    def spread(self, index: Tensor) -> "Csr":
        """Columns of [X, 1], in any order and as often as the index names them."""

    @abstractmethod
    def scaled(self, factors: Tensor, owners: Tensor) -> "Csr":
        """Each column j, times row owners[j] of the factors."""

    def times(self, w: Tensor, precise: bool = False) -> Tensor:
        return self._product(self._forward, w, precise)

    def transposed_times(self, r: Tensor, precise: bool = False) -> Tensor:
        return self._product(self._backward, r, precise)

    def _product(self, matrix: Tensor, vector: Tensor, precise: bool) -> Tensor:
        if not self.entries:
            return vector.new_zeros(*vector.shape[:-1], matrix.shape[0])
        if precise and self.dtype != vector.dtype:
            matrix = with_values(matrix, matrix.values().double())
        return (matrix @ vector.to(matrix.dtype).t()).t().double()

    def sums(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if not self.entries:
            pivot, first, second = weights.new_zeros(3, self.shape[1])
            return pivot, first, second
        counts = self._backward.crow_indices().diff()
        # Only a column without gaps can be constant, or have a mean that swamps its spread.
        pivot = self.pivot(weights) * (counts == self.shape[0])
        difference = self._backward.values() - pivot.repeat_interleave(counts, output_size=self.entries)
        first = with_values(self._backward, difference) @ weights
        return pivot, first, with_values(self._backward, difference.square_()) @ weights

    def row_sizes(self, center: Tensor, scale: Tensor) -> Tensor:
        squares = self._row_squares(scale)
        if center.is_cpu and not center.any():
            return squares
        return (squares - 2 * self.times(center * scale, precise=True) + center.square() @ scale).clamp_(min=0)

    def _row_squares(self, scale: Tensor) -> Tensor:
        return self._product(with_values(self._forward, self._forward.values().double().square()), scale, False)
