import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.linalg.lazy import Lazy
from torch_adadmm.penalties.base import Face, PiecewiseSmooth, Terms, best_scaled


def soft_threshold(v: Tensor, threshold: Tensor) -> Tensor:
    return v - v.clamp(-threshold, threshold)


@dataclass
class ElasticNet(PiecewiseSmooth):
    """Σ l1ⱼ·|zⱼ| + ½·l2ⱼ·zⱼ², within the bounds if there are any."""

    l1: Tensor
    l2: Tensor
    bounds: tuple[Tensor, Tensor] | None = None
    has_dual: bool = True
    compact: bool = False

    separable, structure = True, "weighted_l1"

    def __post_init__(self) -> None:
        self._has_l1, self._has_ridge = bool(self.l1.any()), bool(self.l2.any())
        self.is_ridge = not self._has_l1 and self.bounds is None

    @classmethod
    def build(cls, terms: Terms, *settings: object) -> Self:
        if terms.groups is not None:
            raise InputError("problem.groups needs a penalty that uses them. Add problem.penalty=group_lasso.")
        held = terms.l1 + terms.l2 > 0
        boxed = torch.zeros_like(held) if terms.bounds is None else (terms.bounds[1] - terms.bounds[0]).isfinite()
        has_dual = bool((held | boxed)[: len(held) - terms.intercepts].all())
        return cls(terms.l1, terms.l2, terms.bounds, has_dual, bool(boxed.all()))

    def value(self, z: Tensor) -> float:
        return (float(self.l1 @ z.abs()) if self._has_l1 else 0.0) + (
            0.5 * float(self.l2 @ z.square()) if self._has_ridge else 0.0
        )

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        z = soft_threshold(v, step * self.l1)
        z = z / (1 + step * self.l2) if self._has_ridge else z
        return z if self.bounds is None else z.clamp_(*self.bounds)

    def project(self, z: Tensor) -> Tensor:
        return z if self.bounds is None else z.clamp(*self.bounds)

    def prox_diagonal(self, diagonal: Tensor) -> Tensor:
        return diagonal

    def kkt_violation(self, slope: Tensor) -> Tensor:
        push = slope.abs()
        if self.bounds is not None:
            push = push * torch.where(slope < 0, self.bounds[1] > 0, self.bounds[0] < 0)
        return (push / self.l1).nan_to_num_(0.0, math.inf)

    def unbounded(self) -> Tensor:
        lower, upper = self.box()
        return (self.l1 + self.l2 == 0) & (upper - lower).isinf()

    def dead_zone(self, coordinates: Tensor) -> float:
        least = float(self.l1.index_fill(0, coordinates, math.inf).min())
        return least if self.bounds is None and least < math.inf else 0.0

    def face(self, z: Tensor, slope: Tensor) -> Face:
        slope = slope.addcmul(self.l2, z) if self._has_ridge else slope
        smooth = self._kinkless
        if self._has_l1:
            smooth = smooth.logical_or(z)
            slope = torch.where(smooth, slope.addcmul(self.l1, z.sign()), soft_threshold(slope, self.l1))
        if self.bounds is None:
            return Face(slope, smooth)
        above, below = z > self.bounds[0], z < self.bounds[1]
        return Face(slope * torch.where(slope > 0, above, below), smooth & above & below)

    @Lazy
    def _kinkless(self) -> Tensor:
        return self.l1 == 0

    def stepped(self, z: Tensor, direction: Tensor, length: float) -> Tensor:
        end = z.add(direction, alpha=length)
        if self._has_l1:
            end *= (end * z.sign() >= 0).logical_or_(self._kinkless)
        return self.project(end)

    def curvature(self, z: Tensor) -> Tensor:
        return self.l2

    def kinks(self, z: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self.box()
        at = torch.where(direction > 0, upper, lower)
        at = at.masked_fill_((self.l1 > 0) & (at.sign() * z.sign() < 0), 0)
        return ((at - z) / direction).masked_fill_(direction == 0, math.inf), at

    def restricted(self, coordinates: Tensor) -> Self:
        bounds = self.bounds and (self.bounds[0][coordinates], self.bounds[1][coordinates])
        return replace(self, l1=self.l1[coordinates], l2=self.l2[coordinates], bounds=bounds)

    def lower_bound(self, offset: float, slope: Tensor) -> float:
        """s·offset − h*(−s·slope), at the best of some scales s: all that h* allows, where h* vanishes, and between."""
        if self.bounds is None and not self._has_l1 and not slope[self._ridge[0]].any():
            conjugate = 0.5 * float(slope.square() @ self._ridge[1])
            return best_scaled(offset, 0.0, 1.0, lambda scale: scale**2 * conjugate)
        size = slope.abs()
        if self.bounds is None and not self._has_ridge:
            return offset / max(1.0, float(size.div_(self.l1).nan_to_num_(0.0, math.inf).max()))
        room = torch.where(size > self.l1, self.l1 / size, 1.0)
        lower, upper = self.box()
        unbounded = torch.where(slope < 0, upper, lower).isinf()
        scales = {float(torch.where(limiting, room, 1.0).min()) for limiting in (unbounded, unbounded & (self.l2 == 0))}
        low, high = min(scales), max(scales)
        return best_scaled(offset, low, high, lambda scale: self._conjugate(-scale * slope))

    @Lazy
    def _ridge(self) -> tuple[Tensor, Tensor]:
        """The coordinates without one, and the reciprocal of the others'."""
        return (self.l2 == 0).nonzero()[:, 0], self.l2.reciprocal().masked_fill_(self.l2 == 0, 0)

    def _conjugate(self, v: Tensor) -> float:
        """max v·z − h(z), for a v at which it is finite but for rounding."""
        lower, upper = self.box()
        best = (soft_threshold(v, self.l1) / self.l2).nan_to_num_(0.0, math.inf, -math.inf).clamp_(lower, upper)
        best = torch.where(best.isinf(), torch.zeros_like(v).clamp_(lower, upper), best)
        return float(v @ best) - self.value(best)

    def box(self) -> tuple[Tensor, Tensor]:
        return self.bounds or (torch.full_like(self.l1, -math.inf), torch.full_like(self.l1, math.inf))
