"""ADMM's metric for a model too large for a matrix: a dense block on some columns, beside a diagonal."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_adadmm.curvature.base import Curvature
from torch_adadmm.curvature.block_diagonal import DAMPING, BlockDiagonal
from torch_adadmm.curvature.kronecker import Kronecker
from torch_adadmm.curvature.metrics.base import Hessian, Metric
from torch_adadmm.linalg.factor import Inverse, shifted


@dataclass(frozen=True)
class BlockMetric(Metric):
    """diag(values) + coupling ⊗ gram on the places. All workers have the same places and coupling, so theirs add up."""

    values: Tensor  # on the places, the same for all outputs
    places: Tensor  # (outputs, columns of the block), among which is the intercept
    gram: Tensor
    coupling: Tensor | None  # of the classes, with a trace of 1

    @classmethod
    def fit(cls, hessian: Hessian) -> Metric:
        raise TypeError("a block needs its columns")

    @classmethod
    def of(cls, found: BlockDiagonal, coupling: Tensor | None) -> Self:
        assert found.columns is not None and found.gram is not None
        squares, width = found.squares, len(found.squares) - found.intercepts
        numbers = torch.arange(len(squares), device=squares.device)
        places = numbers[:width].view(found.outputs, -1)[:, found.columns]
        places = torch.cat([places, numbers[width:].view(found.outputs, found.intercepts // found.outputs)], 1)
        gram = shifted(found.gram, DAMPING * found.gram.diagonal())  # it was summed in single precision
        return cls(squares.index_fill(0, places.flatten(), 0), places, gram, coupling)

    def block(self) -> tuple[Tensor, Kronecker]:
        return self.places.flatten(), Kronecker(self.coupling, self.gram, self.values[self.places[0]])

    def times(self, v: Tensor) -> Tensor:
        places, block = self.block()
        return (self.values * v).index_copy_(-1, places, block.times(v.index_select(-1, places)))

    def diagonal(self) -> Tensor:
        places, block = self.block()
        return self.values.index_copy(0, places, block.diagonal())

    def preconditioner(self, other: Curvature) -> Inverse:
        assert isinstance(other, BlockMetric)
        total = replace(self, values=self.values + other.values, gram=self.gram + other.gram)
        places, block = total.block()
        values, inverse = total.values, block.rough_inverse()
        return lambda v: (v / values).index_copy_(0, places, inverse(v[places]))

    def adjusted(self, factor: float = 1.0, shift: Tensor | float = 0.0) -> Metric:
        return replace(self, values=factor * (self.values + shift), gram=factor * self.gram)

    def revision(self, before: Self) -> Metric:
        return replace(self, values=self.values - before.values, gram=self.gram - before.gram)

    def summed(self, total: Metric | None, worker: int) -> Metric:
        if not isinstance(total, BlockMetric):
            return self.copied(self.values.device)
        total.values.add_(self.values)
        total.gram.add_(self.gram)
        return total

    def has_size(self, size: int) -> bool:
        try:
            return self.values.shape == (size,) and super().has_size(size)
        except (AttributeError, IndexError):
            return False
