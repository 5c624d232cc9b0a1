import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.linalg.fista import QuadraticSolver
from torch_adadmm.penalties.base import Face, PiecewiseSmooth, Terms, best_scaled

MAX_STEPS = 100


@dataclass
class GroupLasso(PiecewiseSmooth):
    """Σ over groups of l1·‖z‖₂ + ½·l2·‖z‖₂². A group's l1 is that of one column times the root of its size."""

    groups: Tensor  # of each coordinate
    l1: Tensor  # of each group
    l2: Tensor
    has_dual: bool = True

    @classmethod
    def build(cls, terms: Terms, *settings: object) -> Self:
        if terms.groups is None:
            raise InputError("The group lasso needs each column's group. List them, as in problem.groups=[0,0,1,1].")
        if terms.bounds is not None:
            raise InputError("The group lasso takes no bounds. Remove them, or use problem.penalty=elastic_net.")
        l1 = terms.groups.bincount(terms.l1.square()).sqrt()
        l2 = terms.groups.bincount(terms.l2) / terms.groups.bincount()
        return cls(terms.groups, l1, l2, bool((l1 + l2 > 0)[terms.groups[: len(terms.l1) - terms.intercepts]].all()))

    def _norms(self, z: Tensor) -> Tensor:
        return self.groups.bincount(z.square()).sqrt()

    def value(self, z: Tensor) -> float:
        norms = self._norms(z)
        return float(self.l1 @ norms + 0.5 * self.l2 @ norms.square())

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """zⱼ = r·uⱼ/(r·dⱼ + l1), for u = v/step, d = 1/step + l2, and the group's norm r that makes ‖z‖ = r.

        1/‖z/r‖ is concave in r, so Newton's method climbs to it from 0. With one step a group, it takes one step.
        """
        pull, stiffness, l1 = v / step, 1 / step + self.l2[self.groups], self.l1[self.groups]
        shrunk = (self._norms(pull) > self.l1) & (self.l1 > 0)
        radius = torch.zeros_like(self.l1)
        for _ in range(MAX_STEPS):
            divisor = radius[self.groups] * stiffness + l1
            shares = (pull / divisor).square()
            total = self.groups.bincount(shares)
            rise = torch.where(
                shrunk, total * (total.sqrt() - 1) / self.groups.bincount(shares * stiffness / divisor), 0
            )
            radius += rise
            if not (rise > 1e-13 * radius).any():
                break
        radius = radius[self.groups]
        return torch.where(l1 > 0, radius * pull / (radius * stiffness + l1), pull / stiffness)

    def project(self, z: Tensor) -> Tensor:
        return z

    def prox_diagonal(self, diagonal: Tensor) -> Tensor:
        return diagonal

    def matrix_solver(self, matrix: Tensor) -> QuadraticSolver:
        scale = matrix.diagonal().rsqrt()
        step = scale.square() / torch.linalg.eigvalsh(matrix * scale * scale[:, None])[-1]
        return partial(self._minimize, matrix, step)

    def _minimize(self, matrix: Tensor, step: Tensor, linear: Tensor, start: Tensor) -> Tensor:
        """A proximal gradient step picks the groups, and a Newton step on them undoes the conditioning."""
        z = start
        for _ in range(MAX_STEPS):
            previous = z
            z = self._newton_step(matrix, linear, self.prox(z - step * (matrix @ z - linear), step))
            change, moved, size = ((v.square() / step).sum() for v in (z - previous, z - start, z))
            if change <= 1e-14 * moved + 1e-30 * size:
                break
        return z

    def _newton_step(self, matrix: Tensor, linear: Tensor, z: Tensor) -> Tensor:
        norms, l1, l2 = self._norms(z)[self.groups], self.l1[self.groups], self.l2[self.groups]
        free = ((norms > 0) | (l1 == 0)).nonzero()[:, 0]
        bend, unit = (torch.where(norms > 0, v / norms, 0)[free] for v in (l1, z))
        same = self.groups[free] == self.groups[free, None]
        hessian = matrix[free][:, free] + (bend + l2[free]).diag() - same * (bend * unit).outer(unit)
        gradient, direction = matrix @ z - linear, torch.zeros_like(z)
        direction[free] = -torch.linalg.solve_ex(hessian, gradient[free] + (bend + l2[free]) * z[free])[0]
        before = self.value(z)
        # Where a group would pass by 0, the step may stop there and drop it.
        passing = self.kinks(z, direction)[0]
        for length in sorted({1.0, min(1.0, float(passing.min())), *(0.3**k for k in range(1, 8))}, reverse=True):
            trial = (z + length * direction) * (passing > length)
            move = trial - z
            if move @ (gradient + 0.5 * matrix @ move) + self.value(trial) - before <= 4e-16 * before:
                return trial
        return z

    def kkt_violation(self, slope: Tensor) -> Tensor:
        return (self._norms(slope) / self.l1).nan_to_num_(0.0, math.inf)[self.groups]

    def unbounded(self) -> Tensor:
        return (self.l1 + self.l2 == 0)[self.groups]

    def face(self, z: Tensor, slope: Tensor) -> Face:
        smooth = ((self._norms(z) > 0) | (self.l1 == 0))[self.groups]
        excess = (1 - self.l1 / self._norms(slope)).nan_to_num_(0.0).clamp_(min=0)[self.groups]
        return Face(torch.where(smooth, slope + self.bend(z) * z, slope * excess), smooth)

    def bend(self, z: Tensor) -> Tensor:
        return (self.l2 + (self.l1 / self._norms(z)).nan_to_num_(0.0, 0.0))[self.groups]

    def bend_root(self, z: Tensor) -> Tensor:
        unit = (z / self._norms(z)[self.groups]).nan_to_num_(0.0)
        along = (self.groups == self.groups[:, None]) * unit.outer(unit)
        across = -along
        # 1 − u² from the others' squares, since one coordinate may dwarf its group.
        others = ((self.groups == self.groups[:, None]).fill_diagonal_(False) * unit.square()).sum(1)
        across.diagonal().copy_(torch.where(others + unit.square() > 0, others, 1.0))
        return across * self.bend(z).sqrt() + along * self.l2[self.groups].sqrt()

    def kinks(self, z: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        """A group that passes by 0 counts as meeting it."""
        along = self.groups.bincount(z * direction)
        passing = torch.where((along < 0) & (self.l1 > 0), -self._norms(z).square() / along, math.inf)
        return passing[self.groups], torch.zeros_like(z)

    def restricted(self, coordinates: Tensor) -> Self:
        kept, groups = self.groups[coordinates].unique(return_inverse=True)
        return replace(self, groups=groups, l1=self.l1[kept], l2=self.l2[kept])

    def lower_bound(self, offset: float, slope: Tensor) -> float:
        norms, ridged = self._norms(slope), self.l2 > 0
        room = torch.where(norms > self.l1, self.l1 / norms, 1.0)

        def conjugate(scale: float) -> float:
            excess = (scale * norms - self.l1).clamp_(min=0)[ridged]
            return 0.5 * float(excess @ (excess / self.l2[ridged]))

        return best_scaled(offset, float(room.min()), float(torch.where(ridged, 1.0, room).min()), conjugate)
