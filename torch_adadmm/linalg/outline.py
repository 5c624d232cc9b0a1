"""Hessians too large for a matrix, in outline. Each worker sends sums, and the master adds them up field by field."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_adadmm.linalg.factor import cholesky_inverse, shifted

FLOOR = 1e-8  # of a diagonal entry: centring it may have cancelled all but rounding

Preconditioner = Callable[[Tensor, Tensor | None], Tensor]  # applies an inverse, on the coordinates of a mask if given


class Outline(ABC):
    @classmethod
    def total(cls, parts: Sequence[Self], factor: float) -> Self:
        sums = {
            name: sum((getattr(part, name).cpu() for part in parts[1:]), field.cpu()) * factor
            for name, field in vars(parts[0]).items()
            if isinstance(field, Tensor) and field.is_floating_point()
        }
        return replace(parts[0], **sums)  # type: ignore[type-var]

    @abstractmethod
    def diagonal(self) -> Tensor: ...

    @abstractmethod
    def preconditioner(self, bend: Tensor) -> Preconditioner:
        """For the Hessian plus a diagonal."""


@dataclass(frozen=True)
class Bordered(Outline):
    """A diagonal and a dense block on some columns, once each column is centred on its mean under the curvature."""

    squares: Tensor  # the Hessian's diagonal
    border: Tensor  # its entry between each coordinate and that coordinate's intercept
    intercepts: int
    owners: Tensor | None = None  # which intercept that is, if there are several
    index: Tensor | None = None
    block: Tensor | None = None

    def diagonal(self) -> Tensor:
        return self.squares

    def preconditioner(self, bend: Tensor) -> Preconditioner:
        width, index = len(self.squares) - self.intercepts, self.index
        owners = slice(None) if self.owners is None else self.owners[:width].cpu()
        totals = self.squares[width:].clamp(min=1e-300)
        means = self.border[:width] / totals[owners] if self.intercepts else 0 * self.border
        extra = bend[:width] + FLOOR * self.squares[:width]
        steps = (self.squares[:width] - means * self.border[:width]).clamp_(min=0).add_(extra)
        steps = steps.reciprocal_().nan_to_num_(0.0, 0.0)
        if index is not None and self.block is not None:
            index = index.cpu()
            centred = self.block - means[index].outer(self.border[index])
            inverse = cholesky_inverse(shifted(centred, extra[index] + (steps[index] == 0)))

        def apply(v: Tensor, mask: Tensor | None) -> Tensor:
            out, tilts = torch.empty_like(v), v[width:]
            centred = v[:width].addcmul(means, tilts[owners], value=-1) if self.intercepts else v
            if mask is not None:
                centred = centred * mask[:width]
            torch.mul(centred, steps, out=out[:width])
            if index is not None:
                out[index] = inverse(centred[index]) * (1 if mask is None else mask[index])
            if self.owners is not None and self.intercepts:
                out[width:] = (tilts / totals).index_add_(0, owners, means * out[:width], alpha=-1)  # type: ignore[arg-type]
            elif self.intercepts:
                out[width:] = tilts / totals - means @ out[:width]
            return out

        return apply
