"""The faces of a penalty that ties coordinates together."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_adadmm.linalg.lazy import Lazy
from torch_adadmm.penalties.base import Face


@dataclass(frozen=True)
class Clusters(Face):
    """A face with one variable for each cluster of tied coordinates. Those that are not `smooth` are held at a kink.

    `slope` is any subgradient: its sum over a cluster is the same for all.
    """

    labels: np.ndarray  # of each smooth coordinate, its cluster, numbered from 0
    rates: np.ndarray  # and how fast it moves with that cluster's variable

    @Lazy
    def _places(self) -> np.ndarray:
        return np.flatnonzero(self.smooth.numpy())

    @Lazy
    def _basis(self) -> sparse.csr_array:
        shape = self.labels.max(initial=-1) + 1, len(self.smooth)
        return sparse.csr_array((self.rates, (self.labels, self._places)), shape)

    def _sums(self, v: Tensor, weights: np.ndarray) -> Tensor:
        return torch.from_numpy(np.bincount(self.labels, v.numpy()[self._places] * weights)).double()

    def is_like(self, other: Face) -> bool:
        if not (isinstance(other, Clusters) and super().is_like(other)):
            return False
        return np.array_equal(self.labels, other.labels) and np.array_equal(self.rates, other.rates)

    def along(self, v: Tensor) -> Tensor:
        return self._sums(v, self.rates) if v.ndim == 1 else torch.from_numpy(self._basis @ v.numpy().T).T

    def sizes(self, v: Tensor) -> Tensor:
        return self._sums(v, np.abs(self.rates))

    def squares(self, diagonal: Tensor) -> Tensor:
        return self._sums(diagonal, self.rates**2)

    def block(self, matrix: Tensor) -> Tensor:
        return torch.from_numpy(self._basis @ (self._basis @ matrix.numpy()).T)

    def variables(self, z: Tensor) -> Tensor:
        return self.along(z) / self.squares(torch.ones_like(z))

    def spread(self, u: Tensor) -> Tensor:
        direction = np.zeros(len(self.smooth))
        direction[self._places] = u.numpy()[self.labels] * self.rates
        return torch.from_numpy(direction)
