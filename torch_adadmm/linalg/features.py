"""The map from the solver's variables to predictions."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.linalg.matrices.base import BLOCK_ENTRIES, Derive, Matrix


def _product_seconds(features: "Features", vectors: Tensor, *_: object, **__: object) -> float:
    return features.matrix.product_seconds(vectors.shape[:-1].numel())


def _pass_seconds(features: "Features", x: Tensor, *_: object, **__: object) -> float:
    return 2 * _product_seconds(features, x) + 2 * work.ROW * features.matrix.shape[0]


def _gram_seconds(features: "Features", weights: Tensor, *_: object, **__: object) -> float:
    return features.matrix.gram_seconds(len(weights), features.size)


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

    @work.charged(_product_seconds)
    def times(self, x: Tensor, precise: bool = False) -> Tensor:
        w, offset = self._in_units(x)
        return self.matrix.times(w, precise).add_(offset)

    @work.charged(_product_seconds)
    def transposed_times(self, r: Tensor, precise: bool = False) -> Tensor:
        return self._centred(self.matrix.transposed_times(r, precise), r.sum(-1, keepdim=True))

    @work.charged(_pass_seconds)
    def fused_gradient(self, x: Tensor, derive: Derive, precise: bool = False) -> Tensor:
        """Aᵀ·derive(A·x)"""
        w, offset = self._in_units(x)
        total = torch.zeros_like(offset)

        def summing(products: Tensor, block: slice) -> Tensor:
            r = derive(products.add_(offset.to(products.dtype)), block)
            total.add_(r.sum(-1, keepdim=True))
            return r

        return self._centred(self.matrix.fused_gradient(w, summing, precise), total)

    def _in_units(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients of X's own columns, and what is added to their product."""
        w = x[..., : len(self.scale)] * self.scale
        shift = (w @ self.center).unsqueeze(-1)
        return w, x[..., -1:] - shift if self.intercept else -shift

    def _centred(self, slope: Tensor, total: Tensor) -> Tensor:
        slope.addcmul_(self.center, total, value=-1).mul_(self.scale)
        return torch.cat([slope, total], -1) if self.intercept else slope

    @work.charged(lambda features, columns: 2 * features.matrix.product_seconds())
    def restricted(self, columns: Tensor) -> "Features":
        return Features(self.matrix.columns(columns), self.center[columns], self.scale[columns], self.intercept)

    def rows(self, index: Tensor) -> Tensor:
        """Some rows of A, dense."""
        rows = (self.matrix.rows(index) - self.center).mul_(self.scale)
        return torch.cat([rows, rows.new_ones(len(index), 1)], 1) if self.intercept else rows

    def row_blocks(self, entries: int = BLOCK_ENTRIES, outputs: int = 0) -> Iterator[tuple[slice, Tensor]]:
        for block in self.matrix.blocks(entries=entries, outputs=outputs):
            yield block, self.rows(torch.arange(block.start, block.stop, device=self.scale.device))

    def term_sizes(self, x: Tensor) -> Tensor:
        """Of each row, the root of the sum of the squares of the terms in A·x. Rounding is in proportion to it."""
        width = len(self.scale)
        squares = self.matrix.row_sizes(0 * self.center, (x[:width] * self.scale).square())
        return squares.add_(x[width:].square().sum()).sqrt_()

    @work.charged(_gram_seconds)
    def gram(self, weights: Tensor, sample: Tensor | None = None, single: bool = False) -> Tensor:
        """AᵀWA"""
        return self.matrix.gram(weights, self.center, self.scale, sample, single)[: self.size, : self.size]

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        return self.diagonal_and_border(weights)[0]

    @work.charged(_pass_seconds)
    def diagonal_and_border(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The diagonal of AᵀWA, and Aᵀ·weights, from one pass."""
        total = weights.sum(0, keepdim=True)
        mean, scatter = self.matrix.moments(weights)
        away = mean - self.center
        squares, border = (scatter + total * away.square()) * self.scale.square(), total * away * self.scale
        return torch.cat([squares, total])[: self.size], torch.cat([border, total])[: self.size]

    @work.charged(lambda features, weights: features.matrix.gram_seconds(features.size, features.matrix.shape[0]))
    def row_gram(self, weights: Tensor) -> Tensor:
        """A·diag(weights)·Aᵀ, of shape (m, m)."""
        scaled = weights[: len(self.scale)] * self.scale.square()
        zeros = scaled.new_zeros(self.matrix.shape[0])
        raw = self.matrix.transposed().gram(scaled, zeros, zeros + 1)[:-1, :-1]
        cross = self.matrix.times(scaled * self.center, precise=True)
        return raw - cross - cross[:, None] + (scaled @ self.center.square() + weights[len(self.scale) :].sum())
