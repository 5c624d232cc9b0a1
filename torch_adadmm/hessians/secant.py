"""L-BFGS, from a block-diagonal approximation of the Hessian."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_adadmm.curvature.bfgs import InverseBfgs
from torch_adadmm.curvature.block_diagonal import DAMPING, BlockDiagonal, Preconditioner
from torch_adadmm.hessians.models import Model, Path
from torch_adadmm.oracle.oracle import Point
from torch_adadmm.penalties.base import PiecewiseSmooth

FEWEST_PAIRS, MOST_PAIRS = 6, 24
ROOM = 1.5e7  # numbers in the steps of all pairs
LEAST_CURVATURE = 1e-10  # along a step of length 1. Less is rounding in single precision.
KINKED_DAMPING = 1e-2  # a long step along collinear columns is spoilt when some of them stop at their kinks

Masked = Callable[[Tensor, Tensor | None], Tensor]  # an inverse, on the coordinates of a mask


def pairs_for(size: int) -> int:
    return int(min(MOST_PAIRS, max(FEWEST_PAIRS, ROOM // size)))


class SecantModel(Model):
    """Its first approximation can be renewed, and the pairs stay."""

    straight = False
    base: BlockDiagonal

    @abstractmethod
    def __init__(self, typical: Tensor) -> None: ...

    @staticmethod
    @abstractmethod
    def takes_block(outputs: int) -> bool:
        """Whether its first approximation gains by a dense block of columns, which so many outputs share."""

    def renew(self, form: Callable[[], BlockDiagonal]) -> None:
        self.base = form()

    def diagonal(self) -> Tensor:
        return self.base.diagonal()


class FaceSecantModel(SecantModel):
    """It steps along the penalty's face, and stops each coordinate at its kink, as orthant-wise L-BFGS does.

    The pairs are in single precision, which halves the master's memory. Any data fits its range, since a coordinate is
    in units of its typical curvature and each step has a length of 1.
    """

    def __init__(self, typical: Tensor) -> None:
        self._units, most = typical.sqrt(), pairs_for(len(typical))
        self._pairs = InverseBfgs(torch.empty_like(typical, dtype=torch.float32), most, LEAST_CURVATURE)

    @staticmethod
    def takes_block(outputs: int) -> bool:
        return True

    def renew(self, form: Callable[[], BlockDiagonal]) -> None:
        self._of_penalty: Tensor | None = None  # its curvature
        self._precondition: Preconditioner | None = None  # it makes room for the workers' answers
        super().renew(form)

    def propose(self, at: Point, penalty: PiecewiseSmooth) -> Path:
        curvature, face = penalty.curvature(at.x), penalty.face(at.x, at.gradient)
        mask = None if face.smooth.all() else face.smooth | (face.slope != 0)
        if self._precondition is None or (curvature is not self._of_penalty and not self.base.has_block):
            self._precondition = Preconditioner(self.base, curvature, DAMPING if mask is None else KINKED_DAMPING)
        self._of_penalty = curvature
        direction = self._solve(face.slope, mask, self._precondition).neg_()
        return partial(penalty.stepped, at.x, direction if mask is None else penalty.leaving(face, direction))

    def _solve(self, slope: Tensor, mask: Tensor | None, precondition: Masked) -> Tensor:
        units, scaled = self._units, slope / self._units
        size = float(torch.linalg.vector_norm(scaled))
        self._pairs.confine(mask)
        if not (self._pairs and size):
            return precondition(slope, mask)

        def initial(v: Tensor) -> Tensor:
            return precondition(scaled.copy_(v).mul_(units), mask).mul_(units).float()

        solved = self._pairs.solve(scaled.div_(size).float(), initial, rescale=True)
        return scaled.copy_(solved).div_(units).mul_(size)

    def learn(self, step: Tensor, change: Tensor) -> None:
        assert self._of_penalty is not None
        if step @ change.addcmul_(self._of_penalty, step) > 0:
            length = float(torch.linalg.vector_norm(step.mul_(self._units)))
            self._pairs.add(step.div_(length), change.div_(length).div_(self._units))
