from dataclasses import dataclass

from torch import Tensor

from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.matrices.base import Derive


@dataclass(frozen=True)
class Deflated(Features):
    """A·(I − QᵀQ): the data without the directions already found. Q has orthonormal rows."""

    basis: Tensor

    def _project(self, x: Tensor) -> Tensor:
        return x - (x @ self.basis.T) @ self.basis

    def times(self, x: Tensor, precise: bool = False) -> Tensor:
        return super().times(self._project(x), precise)

    def transposed_times(self, r: Tensor, precise: bool = False) -> Tensor:
        return self._project(super().transposed_times(r, precise))

    def fused_gradient(self, x: Tensor, derive: Derive, precise: bool = False) -> Tensor:
        return self._project(super().fused_gradient(self._project(x), derive, precise))

    def gram(self, weights: Tensor, sample: Tensor | None = None, single: bool = False) -> Tensor:
        return self._project(self._project(super().gram(weights, sample, single)).T)

    def row_gram(self, weights: Tensor) -> Tensor:
        """For equal weights only, which is what the identity metric gives."""
        gram = super().row_gram(weights)
        for direction in self.basis:
            scores = super().times(direction, precise=True)
            gram -= weights[0] * scores.outer(scores)
        return gram
