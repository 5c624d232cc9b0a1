"""L-BFGS on the penalty's face, from an outline of the Hessian. A step stops each coordinate at its kink."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from torch_adadmm.curvature.block_diagonal import BlockDiagonal, Preconditioner
from torch_adadmm.hessians.models import Model, Path
from torch_adadmm.oracle.oracle import Point
from torch_adadmm.penalties.base import PiecewiseSmooth

FEWEST_PAIRS, MOST_PAIRS = 6, 12
ROOM = 5e7  # numbers in the steps of all pairs
DAMPING = 1e-5  # of a block's diagonal, which single precision needs
KINKED_DAMPING = 1e-2  # a long step along collinear columns is spoilt when some of them stop at their kinks


class Pairs:
    """The latest steps, and the changes in the gradient along them.

    They are in single precision, which halves the master's memory. Any data fits its range, since a coordinate is in
    units of its typical curvature and each step has a length of 1.
    """

    def __init__(self, typical: Tensor) -> None:
        self._units, self._most = typical.sqrt(), int(min(MOST_PAIRS, max(FEWEST_PAIRS, ROOM // len(typical))))
        self._steps, self._changes = torch.empty(2, self._most, len(typical), dtype=torch.float32)
        self._products = np.zeros((self._most, self._most))  # sᵢ·yⱼ on the mask
        self._count = 0
        self._mask: Tensor | None = None

    def add(self, step: Tensor, change: Tensor) -> None:
        """It overwrites both."""
        length = float(torch.linalg.vector_norm(step.mul_(self._units)))
        slot, self._count = self._count % self._most, self._count + 1
        self._steps[slot], self._changes[slot] = step.div_(length), change.div_(length).div_(self._units)
        steps, change = self._held()[0], self._changes[slot]
        self._products[: len(steps), slot] = (steps @ (change if self._mask is None else change * self._mask)).numpy()

    def _held(self) -> tuple[Tensor, Tensor]:
        return self._steps[: self._count], self._changes[: self._count]

    def _confine(self, mask: Tensor | None) -> None:
        """Few coordinates join or leave the face in a step, so the products are corrected by theirs."""
        if mask is None and self._mask is None:
            return
        old, new = (torch.ones(len(self._units), dtype=torch.bool) if m is None else m for m in (self._mask, mask))
        (steps, changes), moved, self._mask = self._held(), (old ^ new).nonzero()[:, 0], mask
        products = self._products[: len(steps), : len(steps)]
        if 8 * len(moved) > len(new):
            products[:] = ((steps * new) @ changes.T).numpy()
        elif len(moved):
            signs = 2.0 * new[moved] - 1
            products += (steps.index_select(1, moved).mul_(signs) @ changes.index_select(1, moved).T).numpy()

    def solve(self, slope: Tensor, mask: Tensor | None, precondition: Callable[[Tensor], Tensor]) -> Tensor:
        """The two-loop recursion, as two triangular solves."""
        self._confine(mask)
        (steps, changes), units, products = self._held(), self._units, self._products
        order = (self._count - len(steps) + np.arange(len(steps))) % self._most
        order = order[products[order, order] > 1e-10]
        scaled = slope / units
        size = float(torch.linalg.vector_norm(scaled))
        if not len(order) or not size:
            return precondition(slope)
        upper, single = np.triu(products[np.ix_(order, order)]), scaled.div_(size).float()
        latest = torch.mul(changes[order[-1]], units, out=scaled)
        expected = float(latest @ precondition(latest))
        scaling = upper[-1, -1] / expected if expected > 0 and order[-1] == (self._count - 1) % self._most else 1.0
        first, second = np.zeros((2, len(steps)), np.float32)
        first[order] = lapack.dtrtrs(upper, (steps @ single).numpy()[order])[0]
        single.addmv_(changes.T, torch.from_numpy(first), alpha=-1)
        single.copy_(precondition(scaled.copy_(single).mul_(units)).mul_(units))
        known = upper.diagonal() * first[order] - scaling * (changes @ single).numpy()[order]
        second[order] = lapack.dtrtrs(upper, known, trans=1)[0]
        single.addmv_(steps.T, torch.from_numpy(second), beta=scaling)
        return scaled.copy_(single if mask is None else single.mul_(mask)).div_(units).mul_(size)


class SecantModel(Model):
    block_diagonal: BlockDiagonal

    def __init__(self, survey: Callable[[], BlockDiagonal], typical: Tensor) -> None:
        self._pairs = Pairs(typical)
        self.refresh(survey)

    def refresh(self, survey: Callable[[], BlockDiagonal]) -> None:
        self._bend: Tensor | None = None
        self._precondition: Preconditioner | None = None  # it makes room for the workers' answers
        self.block_diagonal = survey()

    def diagonal(self) -> Tensor:
        return self.block_diagonal.squares

    def propose(self, at: Point, penalty: PiecewiseSmooth) -> Path:
        bend, face = penalty.bend(at.x), penalty.face(at.x, at.gradient)
        mask = None if face.smooth.all() else face.smooth | (face.slope != 0)
        if self._precondition is None or (bend is not self._bend and self.block_diagonal.gram is None):
            self._precondition = Preconditioner(self.block_diagonal, bend, DAMPING if mask is None else KINKED_DAMPING)
        self._bend = bend
        direction = self._pairs.solve(face.slope, mask, partial(self._precondition, mask=mask)).neg_()
        if mask is not None:
            direction *= face.smooth | (direction * face.slope < 0)  # a coordinate leaves its kink downhill only
        return partial(penalty.stepped, at.x, direction)

    def learn(self, step: Tensor, change: Tensor) -> float:
        assert self._bend is not None
        if not step @ change.addcmul_(self._bend, step) > 0:
            return 1.0
        self._pairs.add(step, change)
        return 0.0
