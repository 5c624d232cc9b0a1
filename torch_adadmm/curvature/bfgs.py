"""The limited-memory BFGS matrix, in its two forms: the matrix itself, and its inverse."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.curvature.base import Curvature


def secant_rows(step: Tensor, change: Tensor, image: Tensor) -> tuple[Tensor, Tensor] | None:
    """BFGS adds uuᵀ − vvᵀ to a matrix that maps the step to `image`, so that it maps it to `change`. Gives u and v.

    None if either shows no curvature.
    """
    found, expected = float(step @ change), float(step @ image)
    return (change / found**0.5, image / expected**0.5) if found > 0 and expected > 0 else None


@dataclass(frozen=True)
class Bfgs(Curvature):
    """diag(base) + raisedᵀ·raised − loweredᵀ·lowered, with a row in each for every update."""

    base: Tensor
    raised: Tensor
    lowered: Tensor

    @classmethod
    def of(cls, base: Tensor, pairs: list[tuple[Tensor, Tensor, Tensor | None]]) -> Self:
        """A pair is a step, the change in the gradient along it, and any part of that which another term explains."""
        raised, lowered = base.new_zeros(2, len(pairs), len(base))
        for k, (step, change, explained) in enumerate(pairs):
            image = cls(base, raised[:k], lowered[:k]).times(step)
            if rows := secant_rows(step, change, image if explained is None else image.add_(explained)):
                raised[k], lowered[k] = rows
        return cls(base, raised, lowered)

    def times(self, v: Tensor) -> Tensor:
        return (self.base * v).add_((v @ self.raised.T) @ self.raised).sub_((v @ self.lowered.T) @ self.lowered)

    def diagonal(self) -> Tensor:
        return self.base + self.raised.square().sum(0) - self.lowered.square().sum(0)


class InverseBfgs:
    """The two-loop recursion over the latest pairs, as two triangular solves. It reads nothing from the device."""

    def __init__(self, like: Tensor, most: int, least_curvature: float = 0.0) -> None:
        """Vectors have the size, type and device of `like`. A pair with less than `least_curvature` is passed over."""
        self._steps, self._changes = like.new_empty(2, most, len(like))
        self._products = like.new_zeros(most, most, dtype=torch.float64)  # sᵢ·yⱼ on the mask
        self._least, self._count = least_curvature, 0
        self._mask: Tensor | None = None

    @classmethod
    def of(cls, steps: Tensor, changes: Tensor, mask: Tensor | None, least_curvature: float) -> Self:
        """From a row for each pair, the oldest first."""
        pairs = cls(steps[0, :0], len(steps), least_curvature)
        pairs._steps, pairs._changes, pairs._count, pairs._mask = steps, changes, len(steps), mask
        pairs._products.copy_((steps if mask is None else steps * mask) @ changes.T)
        return pairs

    def __len__(self) -> int:
        return min(self._count, len(self._steps))

    def clear(self) -> None:
        self._count = 0

    def add(self, step: Tensor, change: Tensor) -> None:
        slot, self._count = self._count % len(self._steps), self._count + 1
        self._steps[slot], self._changes[slot] = step, change
        held, change = len(self), self._changes[slot]
        self._products[:held, slot] = self._steps[:held] @ (change if self._mask is None else change * self._mask)

    def confine(self, mask: Tensor | None) -> None:
        """To the coordinates of a face, or to all. Few join or leave in a step, so the products are only corrected."""
        if mask is None and self._mask is None:
            return
        old, new = (torch.ones_like(self._steps[0], dtype=torch.bool) if m is None else m for m in (self._mask, mask))
        held, moved, self._mask = len(self), (old ^ new).nonzero()[:, 0], mask
        steps, changes, products = self._steps[:held], self._changes[:held], self._products[:held, :held]
        if 8 * len(moved) > len(new):
            products.copy_((steps * new) @ changes.T)
        elif len(moved):
            products += steps.index_select(1, moved).mul_(2.0 * new[moved] - 1) @ changes.index_select(1, moved).T

    def solve(self, v: Tensor, initial: Callable[[Tensor], Tensor], rescale: bool) -> Tensor:
        """`initial` applies the first inverse. With `rescale`, it is scaled to suit the latest pair.

        On a face, `initial` must ignore the other coordinates, and give zeros for them.
        """
        if not (held := len(self)):
            return initial(v)
        work.charge(work.vectors(25, 0) + work.vectors(4, held * len(v)))
        steps, changes, oldest = self._steps[:held], self._changes[:held], self._count % held
        products = self._products[:held, :held].roll((-oldest, -oldest), (0, 1))
        sound = products.diagonal() > self._least
        curvatures = products.diagonal().where(sound, 1.0)
        upper = products.triu(1).where(sound & sound[:, None], 0.0) + curvatures.diag()

        def in_order(by_slot: Tensor) -> Tensor:
            return by_slot.roll(-oldest).double().where(sound, 0.0)[:, None]

        def by_slot(weights: Tensor) -> Tensor:
            return weights[:, 0].roll(oldest).to(v.dtype)

        first = torch.linalg.solve_triangular(upper, in_order(steps @ v), upper=True)
        result = initial(v.addmv(changes.T, by_slot(first), alpha=-1))
        if rescale:
            latest = changes[oldest - 1]
            expected = latest @ initial(latest)
            result = result * (curvatures[-1] / expected).where(sound[-1] & (expected > 0), 1.0)
        known = curvatures[:, None] * first - in_order(changes @ result)
        result = result.addmv(steps.T, by_slot(torch.linalg.solve_triangular(upper.T, known, upper=False)))
        return result if self._mask is None else result.mul_(self._mask)
