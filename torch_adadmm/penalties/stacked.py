"""The penalty of many targets, whose coefficients are the rows of one matrix."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm.penalties.base import Penalty


@dataclass
class StackedNet:
    """Σ l1ⱼ·|zⱼ| + ½·l2ⱼ·zⱼ² for each row z, within the bounds. Every column has some penalty.

    If it is `coupled`, |zⱼ| is the norm of the column. The rows are then one problem, and each has an equal share of
    every figure.
    """

    l1: Tensor
    l2: Tensor
    bounds: tuple[Tensor, Tensor] | None = None
    coupled: bool = False

    def __post_init__(self) -> None:
        self.has_l1, self.has_ridge = bool(self.l1.any()), bool(self.l2.any())
        self.is_ridge = not self.has_l1 and self.bounds is None

    def pooled(self, figures: Tensor) -> Tensor:
        return figures.mean(0, keepdim=True).expand_as(figures) if self.coupled else figures

    def sizes(self, z: Tensor) -> Tensor:
        return torch.linalg.vector_norm(z, dim=0, keepdim=True) if self.coupled else z.abs()

    def values(self, z: Tensor) -> Tensor:
        values = self.pooled(z.square() @ self.l2 / 2) if self.has_ridge else z.new_zeros(len(z))
        return values + self.sizes(z) @ self.l1 / (len(z) if self.coupled else 1) if self.has_l1 else values

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """Coupled rows share their steps."""
        z = v * (1 - step * self.l1 / self.sizes(v)).nan_to_num_(0.0).clamp_(min=0) / (1 + step * self.l2)
        return self.project(z)

    def project(self, z: Tensor) -> Tensor:
        return z if self.bounds is None else z.clamp(*self.bounds)

    def lower_bounds(self, offsets: Tensor, slopes: Tensor) -> Tensor:
        """As `ElasticNet.lower_bound`, for each row's plane."""
        offsets = self.pooled(offsets)
        if self.is_ridge:
            conjugates = self.pooled(slopes.square() @ self.l2.reciprocal() / 2)
            scales = (offsets / (2 * conjugates)).nan_to_num_(1.0).clamp_(0, 1)
            return scales * (offsets - scales * conjugates)
        pushes = self.sizes(slopes)
        if self.bounds is not None:  # no slope pushes a coefficient far towards a bound
            pushes = pushes * torch.where(slopes < 0, self.bounds[1].isinf(), self.bounds[0].isinf())
        low = 1 / (pushes / self.l1).nan_to_num_(0.0, math.inf).amax(1).clamp_(min=1)
        if not self.has_ridge:
            return low * offsets - (0.0 if self.bounds is None else self._conjugates(slopes * -low[:, None]))
        bottom, top = self._conjugates(slopes * -low[:, None]), self._conjugates(-slopes)
        middle = low + (offsets * (1 - low) / (2 * (top - bottom))).nan_to_num_(1.0).clamp_(0, 1) * (1 - low)
        between = middle * offsets - self._conjugates(slopes * -middle[:, None])
        return between.maximum(low * offsets - bottom).maximum(offsets - top)

    def _conjugates(self, v: Tensor) -> Tensor:
        """max v·z − h(z), for a v at which it is finite but for rounding."""
        best = v * (1 - self.l1 / self.sizes(v)).nan_to_num_(0.0).clamp_(min=0) / self.l2
        best = self.project(best.nan_to_num_(0.0, math.inf, -math.inf))
        best = self.project(best.masked_fill_(best.isinf(), 0))
        return self.pooled((v * best).sum(1)) - self.values(best)


@dataclass
class FlatNet(Penalty):
    """The same on one vector that holds the rows in turn, for a solver that knows no rows."""

    stacked: StackedNet

    def _rows(self, z: Tensor) -> Tensor:
        return z.view(-1, len(self.stacked.l1))

    def value(self, z: Tensor) -> float:
        return float(self.stacked.values(self._rows(z)).sum())

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return self.stacked.prox(self._rows(v), self._rows(step)).flatten()

    def prox_diagonal(self, diagonal: Tensor) -> Tensor:
        return diagonal
