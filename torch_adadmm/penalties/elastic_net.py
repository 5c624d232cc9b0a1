import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.linalg import kernels
from torch_adadmm.linalg.fista import QuadraticSolver
from torch_adadmm.penalties.active_set import ActiveSet, CompiledActiveSet
from torch_adadmm.penalties.base import ModelPenalty, Terms


def soft_threshold(v: Tensor, threshold: Tensor) -> Tensor:
    return v - v.clamp(-threshold, threshold)


@dataclass
class ElasticNet(ModelPenalty):
    """Σ l1ⱼ·|zⱼ| + ½·l2ⱼ·zⱼ², within the bounds if there are any."""

    l1: Tensor
    l2: Tensor
    bounds: tuple[Tensor, Tensor] | None = None
    has_dual: bool = True
    compact: bool = False

    separable = True

    def __post_init__(self) -> None:
        self._has_ridge = bool(self.l2.count_nonzero())

    @classmethod
    def build(cls, terms: Terms, *settings: object) -> Self:
        if terms.groups is not None:
            raise InputError("problem.groups needs a penalty that uses them. Add problem.penalty=group_lasso.")
        held = terms.l1 + terms.l2 > 0
        boxed = torch.zeros_like(held) if terms.bounds is None else (terms.bounds[1] - terms.bounds[0]).isfinite()
        has_dual = bool((held | boxed)[: len(held) - terms.intercepts].all())
        return cls(terms.l1, terms.l2, terms.bounds, has_dual, bool(boxed.all()))

    def value(self, z: Tensor) -> float:
        return float(self.l1 @ z.abs()) + (0.5 * float(self.l2 @ z.square()) if self._has_ridge else 0.0)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        z = soft_threshold(v, step * self.l1)
        z = z / (1 + step * self.l2) if self._has_ridge else z
        return z if self.bounds is None else z.clamp_(*self.bounds)

    def prox_diagonal(self, diagonal: Tensor) -> Tensor:
        return diagonal

    def matrix_solver(self, matrix: Tensor) -> QuadraticSolver:
        matrix = matrix + self.l2.diag() if self._has_ridge else matrix
        lower, upper = self._box()
        kind = CompiledActiveSet if kernels.LIBRARY else ActiveSet
        solver = kind(matrix.numpy(), self.l1.numpy(), lower.numpy(), upper.numpy())
        return lambda linear, start: torch.from_numpy(solver.solve(linear.numpy(), start.numpy()))

    def kkt_violation(self, slope: Tensor) -> Tensor:
        push = slope.abs()
        if self.bounds is not None:
            push = push * torch.where(slope < 0, self.bounds[1] > 0, self.bounds[0] < 0)
        return (push / self.l1).nan_to_num_(0.0, math.inf)

    def restricted(self, coordinates: Tensor) -> Self:
        bounds = self.bounds and (self.bounds[0][coordinates], self.bounds[1][coordinates])
        return replace(self, l1=self.l1[coordinates], l2=self.l2[coordinates], bounds=bounds)

    def lower_bound(self, offset: float, slope: Tensor) -> float:
        """s·offset − h*(−s·slope), at the better of two scales s: all that h* allows, and where h* vanishes."""
        size = slope.abs()
        if self.bounds is None and not self._has_ridge:
            return offset / max(1.0, float(size.div_(self.l1).nan_to_num_(0.0, math.inf).max()))
        room = torch.where(size > self.l1, self.l1 / size, 1.0)
        lower, upper = self._box()
        unbounded = torch.where(slope < 0, upper, lower).isinf()
        scales = {float(torch.where(limiting, room, 1.0).min()) for limiting in (unbounded, unbounded & (self.l2 == 0))}
        return max(scale * offset - self._conjugate(-scale * slope) for scale in scales)

    def _conjugate(self, v: Tensor) -> float:
        """max v·z − h(z), for a v at which it is finite but for rounding."""
        lower, upper = self._box()
        best = (soft_threshold(v, self.l1) / self.l2).nan_to_num_(0.0, math.inf, -math.inf).clamp_(lower, upper)
        best = torch.where(best.isinf(), torch.zeros_like(v).clamp_(lower, upper), best)
        return float(v @ best) - self.value(best)

    def _box(self) -> tuple[Tensor, Tensor]:
        return self.bounds or (torch.full_like(self.l1, -math.inf), torch.full_like(self.l1, math.inf))
