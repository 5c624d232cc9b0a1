"""Structured L-BFGS for a sum of group norms: the pairs are of Σfᵢ alone, and the penalty's Hessian is exact.

A small group is very stiff across its direction and not at all along it, and that changes with every step. So pairs
that had this curvature in them would be out of date at once.
"""

from typing import cast

import torch
from torch import Tensor

from torch_adadmm.curvature.bfgs import InverseBfgs
from torch_adadmm.hessians.models import Path
from torch_adadmm.hessians.secant import LEAST_CURVATURE, FaceSecantModel, Masked, pairs_for
from torch_adadmm.oracle.oracle import Point
from torch_adadmm.penalties.base import PiecewiseSmooth
from torch_adadmm.penalties.group_lasso import GroupLasso


class GroupSecantModel(FaceSecantModel):
    def __init__(self, typical: Tensor) -> None:
        self._units, self._most = typical.sqrt(), pairs_for(2 * len(typical))
        self._steps, self._changes = typical.new_empty(2, 0, len(typical), dtype=torch.float32)

    @staticmethod
    def takes_block(outputs: int) -> bool:
        """A block's factor keeps the penalty's curvature as it was, which only groups that span classes bear."""
        return outputs > 1

    def propose(self, at: Point, penalty: PiecewiseSmooth) -> Path:
        self._x, self._penalty = at.x, cast(GroupLasso, penalty)
        return super().propose(at, penalty)

    def _solve(self, slope: Tensor, mask: Tensor | None, precondition: Masked) -> Tensor:
        radial = self._penalty.radial_inverse(self._x, self.diagonal())
        if not len(self._steps):
            return precondition(slope, mask) + radial(slope)
        changes = self._penalty.hessian_times(self._x, self._steps, self._units).add_(self._changes)
        self._pairs = InverseBfgs.of(self._steps, changes, mask, LEAST_CURVATURE)
        return super()._solve(slope, mask, lambda v, kept: precondition(v, kept) + radial(v))

    def learn(self, step: Tensor, change: Tensor) -> None:
        if length := float(torch.linalg.vector_norm(step.mul_(self._units))):
            kept = slice(1 - self._most, None)
            self._steps = torch.cat([self._steps[kept], step.div_(length).float()[None]])
            self._changes = torch.cat([self._changes[kept], change.div_(length).div_(self._units).float()[None]])
