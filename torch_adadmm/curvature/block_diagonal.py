"""A block-diagonal approximation of a Hessian too large for a matrix.

Each worker sends sums, and the master adds them up field by field.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.curvature.base import Curvature
from torch_adadmm.curvature.kronecker import DAMPING, KroneckerInverse
from torch_adadmm.linalg.factor import Inverse

FLOOR = 1e-8  # of a diagonal entry: centring it may have cancelled all but rounding


@dataclass(frozen=True)
class BlockDiagonal(Curvature):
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
                return first
            return sum((getattr(part, name) for part in parts[1:]), first)

        sums = {name: summed(name, field) for name, field in vars(parts[0]).items() if isinstance(field, Tensor)}
        return replace(parts[0], **sums)  # type: ignore[arg-type]

    @property
    def has_block(self) -> bool:
        return self.gram is not None

    def diagonal(self) -> Tensor:
        return self.squares

    def times(self, v: Tensor) -> Tensor:
        return torch.stack(list(map(self.times, v))) if v.ndim > 1 else _Centred(self).times(v)

    def preconditioner(self, other: Curvature) -> Inverse:
        return Preconditioner(self, other.diagonal().expand_as(self.squares), DAMPING)


class _Centred:
    """The matrix as C + [m; 1]·T·[m; 1]ᵀ, for the columns' means m, the intercepts' curvatures T, and a centred C.

    Coefficients are held with a row for each output where they can be.
    """

    def __init__(self, base: BlockDiagonal) -> None:
        self._width = width = len(base.squares) - base.intercepts
        self._owners = None if base.owners is None else base.owners[:width]
        self._shape = (base.outputs, -1) if self._owners is None else (1, -1)
        self._totals, self._columns, self._coupling = (
            base.squares[width:].clamp(min=1e-300),
            base.columns,
            base.coupling,
        )
        squares, border = self._coefficients(base.squares), self._coefficients(base.border)
        self._means = border / self._spread(self._totals) if base.intercepts else None
        if self._means is None:
            self._diagonal = squares.clone()
        else:
            self._diagonal = squares.addcmul(self._means, border, value=-1).clamp_(min=0)
        self._gram = gram = base.gram
        if gram is not None and self._means is not None:
            self._means[:, self._columns] = means = gram[-1, :-1] / gram[-1, -1].clamp(min=1e-300)
            self._gram = gram[:-1, :-1].addr(means, gram[-1, :-1], alpha=-1)

    def times(self, v: Tensor) -> Tensor:
        coefficients = self._coefficients(v)
        image = self._diagonal * coefficients
        if self._gram is not None:
            block = coefficients[:, self._columns] @ self._gram
            image[:, self._columns] = (
                block if self._coupling is None else self._coupling @ block / self._coupling.trace()
            )
        if self._means is None:
            return image.flatten()
        levels = self._totals * (v[self._width :] + self._per_output(self._means, coefficients))
        return torch.cat([image.addcmul_(self._means, self._spread(levels)).flatten(), levels])

    def _coefficients(self, v: Tensor) -> Tensor:
        return v[: self._width].view(self._shape)

    def _spread(self, v: Tensor) -> Tensor:
        """From a number for each output to one for each coefficient."""
        return v[:, None] if self._owners is None else v[self._owners]

    def _per_output(self, a: Tensor, b: Tensor) -> Tensor:
        if self._owners is None:
            by_rows = a.is_cpu and a.shape[1] > 1000  # which spares a temporary
            return torch.stack(list(map(torch.dot, a, b))) if by_rows else (a * b).sum(1)
        return torch.zeros_like(self._totals).index_add_(0, self._owners, a[0] * b[0])


class Preconditioner(_Centred):
    """About the inverse of a BlockDiagonal plus a diagonal."""

    def __init__(self, base: BlockDiagonal, ridges: Tensor, damping: float) -> None:
        """`damping` is the share of its diagonal that is added to the block."""
        super().__init__(base)
        ridges, floors = self._coefficients(ridges), self._coefficients(base.squares)
        self._steps = self._diagonal.add_(floors, alpha=FLOOR).add_(ridges).reciprocal_().nan_to_num_(0.0, 0.0)
        self._common = None  # the step along a shift of all classes, which only the penalty resists
        if len(ridges) > 1 and (ridges == ridges[0]).all():
            self._common = ridges[0].reciprocal().nan_to_num_(0.0, 0.0)
        if base.gram is not None and self._gram is not None:
            ridge = ridges[:, self._columns].mean(0) + FLOOR * base.gram.diagonal()[: len(self._gram)]
            self._block = KroneckerInverse(base.coupling, self._gram, ridge, damping)
        del self._diagonal, self._gram  # the first is overwritten, and the second takes room

    def __call__(self, v: Tensor, mask: Tensor | None = None) -> Tensor:
        """On the coordinates at which the mask is 1, if there is one."""
        work.charge(work.vectors(15, len(v)))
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
