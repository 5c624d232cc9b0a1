"""The map from the solver's variables to predictions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm.objectives.matrix import Matrix


@dataclass(frozen=True)
class Features:
    """A = [(X − center)·scale, 1], never formed, so sparse data stays sparse. The 1 is there with an intercept."""

    matrix: Matrix
    center: Tensor
    scale: Tensor
    intercept: bool

    @property
    def size(self) -> int:
        return len(self.scale) + self.intercept

    def times(self, x: Tensor, precise: bool = False) -> Tensor:
        w = x[: len(self.scale)] * self.scale
        offset = self.center @ w
        return self.matrix.times(w, precise).sub_(offset - x[-1] if self.intercept else offset)

    def transposed_times(self, r: Tensor, precise: bool = False) -> Tensor:
        total = r.sum(0, keepdim=True)
        slope = self.matrix.transposed_times(r, precise).addcmul_(self.center, total, value=-1).mul_(self.scale)
        return torch.cat([slope, total]) if self.intercept else slope

    def gram(self, weights: Tensor) -> Tensor:
        """AᵀWA"""
        scale = torch.cat([self.scale, self.scale.new_ones(1)])
        return self.matrix.gram(weights, self.center).mul_(scale).mul_(scale[:, None])[: self.size, : self.size]

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        total = weights.sum(0, keepdim=True)
        mean, scatter = self.matrix.moments(weights)
        return torch.cat([(scatter + total * (mean - self.center).square()) * self.scale.square(), total])[: self.size]

    def row_gram(self, weights: Tensor) -> Tensor:
        """A·diag(weights)·Aᵀ, of shape (m, m)."""
        scaled = weights[: len(self.scale)] * self.scale.square()
        raw = self.matrix.transposed().gram(scaled, scaled.new_zeros(self.matrix.shape[0]))[:-1, :-1]
        cross = self.matrix.times(scaled * self.center, precise=True)
        return raw - cross - cross[:, None] + (scaled @ self.center.square() + weights[len(self.scale) :].sum())
