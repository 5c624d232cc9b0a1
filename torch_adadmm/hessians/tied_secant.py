"""L-BFGS for a penalty that ties coordinates. Its kinks are too many to stop at, so a step is a prox in its norm."""

import math
from collections import deque
from functools import partial

from torch import Tensor

from torch_adadmm.curvature.bfgs import Bfgs
from torch_adadmm.hessians.models import Path
from torch_adadmm.hessians.secant import SecantModel
from torch_adadmm.oracle.oracle import Point
from torch_adadmm.penalties.base import PiecewiseSmooth
from torch_adadmm.subproblems.low_rank import low_rank_step

PAIRS = 10
FLOOR = 1e-8  # of a coordinate's typical curvature
LEAST_CURVATURE = 1e-12  # along a step, over the diagonal's. Less is rounding.


class TiedSecantModel(SecantModel):
    def __init__(self, typical: Tensor) -> None:
        self._typical = typical
        self._pairs: deque[tuple[Tensor, Tensor, Tensor | None]] = deque(maxlen=PAIRS)

    @staticmethod
    def takes_block(outputs: int) -> bool:
        return False

    def propose(self, at: Point, penalty: PiecewiseSmooth) -> Path:
        diagonal = self.diagonal().add(self._typical, alpha=FLOOR)
        if self._pairs:  # the usual scaling, with the change taken along the face: the steps do not feel the rest of it
            (step, change, _), face = self._pairs[-1], penalty.face(at.x, at.gradient)
            on_face = float((face.along(change).square() / face.squares(diagonal)).sum())
            diagonal *= max(on_face, 1 / float(diagonal @ step.square()))
        return partial(low_rank_step, Bfgs.of(diagonal, list(self._pairs)), penalty, at.x, at.gradient)

    def learn(self, step: Tensor, change: Tensor) -> None:
        curvature = float(step @ change)
        if LEAST_CURVATURE * float(self.diagonal() @ step.square()) < curvature < math.inf:
            self._pairs.append((step / curvature**0.5, change / curvature**0.5, None))
