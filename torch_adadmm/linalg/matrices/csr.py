"""What sparse matrices have in common, wherever their entries lie."""

import warnings
from abc import abstractmethod
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_adadmm.linalg.matrices.base import Matrix

PIECES, LEAST_PIECE = 16, 2**22  # the second is in entries


def csr_tensor(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    return torch.sparse_csr_tensor(starts, columns, values, shape, device=values.device, check_invariants=False)


def index_type(entries: int, shape: tuple[int, ...]) -> torch.dtype:
    return torch.int32 if max(entries, *shape) < 2**31 else torch.int64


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


def pieces_of(matrix: Tensor) -> list[Tensor]:
    """Runs of whole rows, which share its memory. Work on one at a time takes little room beside it."""
    starts, columns, values = matrix.crow_indices(), matrix.col_indices(), matrix.values()
    size = max(LEAST_PIECE, len(values) // PIECES)
    if len(values) <= size:
        return [matrix]
    cuts = torch.searchsorted(starts, torch.arange(size, len(values), size, dtype=starts.dtype, device=starts.device))
    inner = sorted(set(map(tuple, torch.stack([cuts, starts[cuts]], 1).tolist())) - {(len(starts) - 1, len(values))})
    return [
        csr_tensor(starts[top : end + 1] - first, columns[first:last], values[first:last], (end - top, matrix.shape[1]))
        for (top, first), (end, last) in pairwise([(0, 0), *inner, (len(starts) - 1, len(values))])
    ]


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
            parts = (with_values(piece, piece.values().double()) @ vector.t() for piece in pieces_of(matrix))
            return torch.cat(list(parts)).t()
        return (matrix @ vector.to(matrix.dtype).t()).t().double()

    def sums(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if not self.entries:
            pivot, first, second = weights.new_zeros(3, self.shape[1])
            return pivot, first, second
        counts = self._backward.crow_indices().diff()
        # Only a column without gaps can be constant, or have a mean that swamps its spread.
        pivot = self.pivot(weights) * (counts == self.shape[0])
        pieces, sums = pieces_of(self._backward), []
        for piece, own in zip(pieces, pivot.split([len(piece) for piece in pieces]), strict=True):
            repeated = own.repeat_interleave(piece.crow_indices().diff(), output_size=len(piece.values()))
            difference = repeated.neg_().add_(piece.values())
            first = with_values(piece, difference) @ weights
            sums.append(torch.stack([first, with_values(piece, difference.square_()) @ weights]))
        first, second = torch.cat(sums, 1)
        return pivot, first, second

    def row_sizes(self, center: Tensor, scale: Tensor) -> Tensor:
        squares = self._row_squares(scale)
        if center.is_cpu and not center.any():
            return squares
        return (squares - 2 * self.times(center * scale, precise=True) + center.square() @ scale).clamp_(min=0)

    def _row_squares(self, scale: Tensor) -> Tensor:
        if not self.entries:
            return scale.new_zeros(self.shape[0])
        pieces = pieces_of(self._forward)
        return torch.cat([with_values(piece, piece.values().double().square()) @ scale for piece in pieces])
