"""Hessians too large for a matrix, in outline. Each worker sends sums, and the master adds them up field by field."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_adadmm.curvature.kronecker import KroneckerInverse

FLOOR = 1e-8  # of a diagonal entry: centring it may have cancelled all but rounding


@dataclass(frozen=True)
class BlockDiagonal:
    """A diagonal and a dense block on some columns, once each column is centred on its mean under the curvature.

    With several classes the block is a Kronecker product: the classes' coupling ⊗ the columns' Gram matrix.
    """

    squares: Tensor  # the Hessian's diagonal
    border: Tensor  # its entry between each coordinate and that coordinate's intercept
    intercepts: int
    outputs: int = 1
    owners: Tensor | None = None  # each coordinate's output, unless every output has every column
    columns: Tensor | None = None
    gram: Tensor | None = None  # of those, and of the intercept's ones
    coupling: Tensor | None = None

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        def summed(name: str, first: Tensor) -> Tensor:
            if not first.is_floating_point():
                return first.cpu()
            return sum((getattr(part, name).cpu() for part in parts[1:]), first.cpu())

        sums = {name: summed(name, field) for name, field in vars(parts[0]).items() if isinstance(field, Tensor)}
        return replace(parts[0], **sums)  # type: ignore[arg-type]


class Preconditioner:
    """The inverse of an outline plus a diagonal. Coefficients are held with a row for each output where they can be."""

    def __init__(self, block_diagonal: BlockDiagonal, bend: Tensor, damping: float) -> None:
        """`damping` is the share of its diagonal that is added to the block."""
        self._width = width = len(block_diagonal.squares) - block_diagonal.intercepts
        self._owners = None if block_diagonal.owners is None else block_diagonal.owners[:width]
        self._shape = (block_diagonal.outputs, -1) if self._owners is None else (1, -1)
        self._totals, self._columns = block_diagonal.squares[width:].clamp(min=1e-300), block_diagonal.columns
        squares, border, bend = (self._coefficients(v) for v in (block_diagonal.squares, block_diagonal.border, bend))
        self._means = border / self._spread(self._totals) if block_diagonal.intercepts else None
        if self._means is None:
            centred = squares.clone()
        else:
            centred = squares.addcmul(self._means, border, value=-1).clamp_(min=0)
        self._steps = centred.add_(squares, alpha=FLOOR).add_(bend).reciprocal_().nan_to_num_(0.0, 0.0)
        self._common = None  # the step along a shift of all classes, which only the penalty resists
        if len(bend) > 1 and (bend == bend[0]).all():
            self._common = bend[0].reciprocal().nan_to_num_(0.0, 0.0)
        if block_diagonal.gram is not None and self._columns is not None:
            gram, ridge = block_diagonal.gram, bend[:, self._columns].mean(0)
            floor = FLOOR * gram.diagonal()[: len(self._columns)]
            if self._means is not None:
                self._means[:, self._columns] = means = gram[-1, :-1] / gram[-1, -1].clamp(min=1e-300)
                gram = gram[:-1, :-1].addr(means, gram[-1, :-1], alpha=-1)
            self._block = KroneckerInverse(block_diagonal.coupling, gram, ridge + floor, damping)

    def _coefficients(self, v: Tensor) -> Tensor:
        return v[: self._width].view(self._shape)

    def _spread(self, v: Tensor) -> Tensor:
        """From a number for each output to one for each coefficient."""
        return v[:, None] if self._owners is None else v[self._owners]

    def __call__(self, v: Tensor, mask: Tensor | None) -> Tensor:
        """On the coordinates at which the mask is 1, if there is one."""
        result, tilts, slope = torch.empty_like(v), v[self._width :], self._coefficients(v)
        out, kept = self._coefficients(result), None if mask is None else self._coefficients(mask)
        slope = slope if self._means is None else slope.addcmul(self._means, self._spread(tilts), value=-1)
        slope = slope if kept is None else slope * kept
        torch.mul(slope, self._steps, out=out)
        if self._columns is not None:
            out.index_copy_(1, self._columns, self._block(slope.index_select(1, self._columns)))
            out = out if kept is None else out.mul_(kept)
        if self._common is not None and kept is None:
            out -= out.mean(0).sub_(self._coefficients(v).mean(0).mul_(self._common))
        if self._means is not None:
            result[self._width :] = tilts / self._totals - self._per_output(self._means, out)
        return result

    def _per_output(self, a: Tensor, b: Tensor) -> Tensor:
        if self._owners is None:
            return torch.stack(list(map(torch.dot, a, b))) if a.shape[1] > 1000 else (a * b).sum(1)
        return torch.zeros_like(self._totals).index_add_(0, self._owners, a[0] * b[0])
