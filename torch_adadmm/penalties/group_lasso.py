import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.penalties.base import Face, PiecewiseSmooth, Terms, best_scaled

MAX_STEPS = 100


@dataclass
class GroupLasso(PiecewiseSmooth):
    """Σ over groups of l1·‖z‖₂ + ½·l2·‖z‖₂². A group's l1 is that of one column times the root of its size."""

    groups: Tensor  # of each coordinate
    l1: Tensor  # of each group
    l2: Tensor
    has_dual: bool = True

    flat_faces = False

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

    def kkt_violation(self, slope: Tensor) -> Tensor:
        return (self._norms(slope) / self.l1).nan_to_num_(0.0, math.inf)[self.groups]

    def unbounded(self) -> Tensor:
        return (self.l1 + self.l2 == 0)[self.groups]

    def face(self, z: Tensor, slope: Tensor) -> Face:
        smooth = ((self._norms(z) > 0) | (self.l1 == 0))[self.groups]
        excess = (1 - self.l1 / self._norms(slope)).nan_to_num_(0.0).clamp_(min=0)[self.groups]
        return Face(torch.where(smooth, slope + self.curvature(z) * z, slope * excess), smooth)

    def curvature(self, z: Tensor) -> Tensor:
        return (self.l2 + (self.l1 / self._norms(z)).nan_to_num_(0.0, 0.0))[self.groups]

    def curvature_root(self, z: Tensor) -> Tensor:
        unit = self._radial(z)
        along = (self.groups == self.groups[:, None]) * unit.outer(unit)
        across = -along
        # 1 − u² from the others' squares, since one coordinate may dwarf its group.
        others = ((self.groups == self.groups[:, None]).fill_diagonal_(False) * unit.square()).sum(1)
        across.diagonal().copy_(torch.where(others + unit.square() > 0, others, 1.0))
        return across * self.curvature(z).sqrt() + along * self.l2[self.groups].sqrt()

    def face_hessian(self, z: Tensor, face: Face) -> Tensor:
        groups, curvature = self.groups[face.smooth], self.curvature(z)[face.smooth]
        unit = self._radial(z)[face.smooth]
        return curvature.diag() - (groups == groups[:, None]) * ((curvature - self.l2[groups]) * unit).outer(unit)

    def _radial(self, z: Tensor) -> Tensor:
        """Each group's unit vector, along which its norm has no curvature."""
        return (z / self._norms(z)[self.groups]).nan_to_num_(0.0)

    def hessian_times(self, z: Tensor, vectors: Tensor, units: Tensor) -> Tensor:
        """For a vector in each row, whose coordinates are those of z times the units."""
        curvature = self.curvature(z)
        radial = (self._radial(z) * (curvature - self.l2[self.groups]).sqrt() / units).to(vectors.dtype)
        along = vectors.new_zeros(len(self.l1), len(vectors)).index_add_(0, self.groups, (vectors * radial).T)
        across = (curvature / units.square()).to(vectors.dtype) * vectors
        return across.addcmul_(radial, along.index_select(0, self.groups).T, value=-1)

    def radial_inverse(self, z: Tensor, diagonal: Tensor) -> Callable[[Tensor], Tensor]:
        """(diagonal + Hessian)⁻¹ − (diagonal + `curvature`)⁻¹, by Sherman and Morrison's formula for each group."""
        unit, curvature, ridge = self._radial(z), self.curvature(z), self.l2[self.groups]
        solved = (unit / (diagonal + curvature)).nan_to_num_(0.0)
        weights = (curvature - ridge) / self.groups.bincount(solved * unit * (diagonal + ridge))[self.groups]
        weights.nan_to_num_(0.0, 0.0).mul_(solved)
        return lambda v: weights * self.groups.bincount(solved * v)[self.groups]

    def leaving(self, face: Face, direction: Tensor) -> Tensor:
        """A group leaves 0 along its slope, as every other way costs more."""
        lengths = self.groups.bincount(direction * face.slope) / self.groups.bincount(face.slope.square())
        return direction.where(face.smooth, lengths.nan_to_num_(0.0).clamp_(max=0)[self.groups] * face.slope)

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
