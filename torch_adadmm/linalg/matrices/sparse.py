import numpy as np
import torch
from scipy.sparse import csr_array, hstack
from torch import Tensor

from torch_adadmm.linalg.lazy import Lazy
from torch_adadmm.linalg.matrices.base import Matrix, middles_of
from torch_adadmm.linalg.matrices.csr import Csr, upload


class SparseMatrix(Csr):
    """On the CPU. scipy changes the structure, and the tensors share its arrays."""

    def __init__(self, host: csr_array, device: torch.device) -> None:
        self.host = host
        self.shape, self.dtype, self.device = host.shape, getattr(torch, host.dtype.name), device

    @property
    def entries(self) -> int:
        return int(self.host.nnz)

    @Lazy
    def _forward(self) -> Tensor:
        return upload(self.host, self.device)

    @Lazy
    def _backward(self) -> Tensor:
        return upload(self.host.T.tocsr(), self.device)

    def middles(self, sample: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.host[sample.numpy()]
        filled = np.flatnonzero(2 * np.bincount(rows.indices, minlength=self.shape[1]) > len(sample))
        found = torch.zeros(2, self.shape[1], dtype=torch.float64)
        if len(filled):
            found[:, filled] = torch.stack(middles_of(torch.from_numpy(rows[:, filled].toarray())))
        return found[0], found[1]

    @Lazy
    def pairs(self) -> float:
        return float(np.square(np.diff(self.host.indptr), dtype=float).sum()) / 2

    def shifted(self, shift: Tensor) -> Matrix:
        shifted = self.host - csr_array(np.ones((self.shape[0], 1))) @ csr_array(shift.numpy()[None])
        shifted.sort_indices()
        return type(self)(shifted, self.device)

    def transposed(self) -> Matrix:
        return type(self)(self.host.T.tocsr(), self.device)

    def rows(self, index: Tensor) -> Tensor:
        return upload(self.host[index.numpy()], self.device).to_dense()

    def columns(self, index: Tensor) -> Matrix:
        return SparseMatrix(self.host[:, index.numpy()], self.device)

    def spread(self, index: Tensor) -> Csr:
        columns = hstack([self.host, np.ones((self.shape[0], 1))], "csc")[:, index.numpy()]
        return type(self)(columns.tocsr(), self.device)

    def scaled(self, factors: Tensor, owners: Tensor) -> Csr:
        host = self.host
        rows = np.repeat(np.arange(self.shape[0]), np.diff(host.indptr))
        values = host.data * factors.numpy()[owners.numpy()[host.indices], rows]
        return type(self)(csr_array((values, host.indices, host.indptr), host.shape), self.device)
