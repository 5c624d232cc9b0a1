"""L-BFGS for a penalty that ties coordinates. Its kinks are too many to stop at, so a step is a prox in its norm.

The model is D − WᵀK⁻¹W, for a diagonal D and the few rows W of the compact form. Its prox is that of D, at a slope
that is shifted by Wᵀa. Newton's method finds the few numbers a.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm.curvature.block_diagonal import BlockDiagonal
from torch_adadmm.hessians.models import Path
from torch_adadmm.hessians.secant import SecantModel
from torch_adadmm.oracle.oracle import Point
from torch_adadmm.penalties.base import PiecewiseSmooth
from torch_adadmm.penalties.tying import Tying

PAIRS = 10
FLOOR = 1e-8  # of a coordinate's typical curvature
MAX_PROXES = 20
TOLERANCE = 1e-3  # of the slope that the prox leaves, to the step, in squares


@dataclass(frozen=True)
class _Subproblem:
    at: Point
    penalty: Tying
    diagonal: Tensor
    rows: Tensor
    middle: Tensor

    def solve(self, length: float) -> Tensor:
        """With the model's curvature over the length. Unlike a point on the way to the full step, it keeps its ties."""
        at, rows, step, middle = self.at, self.rows, length / self.diagonal, length * self.middle
        shift, change = rows.new_zeros(2, len(rows))
        best, least, record, share = None, 0.0, math.inf, 1.0
        for _ in range(MAX_PROXES):
            trial = shift + share * change
            z = self.penalty.prox(at.x - step * (at.gradient - trial @ rows), step)
            move = z - at.x
            image, size = rows @ move, float(move @ (move / step))
            wanted = torch.linalg.solve_ex(middle, image)[0]
            error = float(((wanted - trial) @ rows).square() @ step)
            value = (
                float(at.gradient @ move + (size - image @ wanted) / 2) + self.penalty.value(z) - at.cost(self.penalty)
            )
            if error <= TOLERANCE * size:
                return z
            if best is None or value < least:
                best, least = z, min(value, 0.0)
            if not error < record and share > 0.01:
                share *= 0.3
                continue
            face = self.penalty.face(z, at.gradient)
            reduced = face.along(rows)
            jacobian = middle - (reduced / face.squares(1 / step + self.penalty.l2)) @ reduced.T
            shift, record, share = trial, error, 1.0
            change = torch.linalg.solve_ex(jacobian, image - middle @ trial)[0].nan_to_num(0.0, 0.0, 0.0)
        assert best is not None
        return best


class ProximalSecantModel(SecantModel):
    def __init__(self, survey: Callable[[], BlockDiagonal], typical: Tensor) -> None:
        self._typical = typical
        self._history: deque[tuple[Tensor, Tensor]] = deque(maxlen=PAIRS)
        self.refresh(survey)

    def propose(self, at: Point, penalty: PiecewiseSmooth) -> Path:
        assert isinstance(penalty, Tying)
        diagonal = self.diagonal().add(self._typical, alpha=FLOOR)
        if not self._history:
            return _Subproblem(at, penalty, diagonal, at.x.new_zeros(0, len(at.x)), at.x.new_zeros(0, 0)).solve
        steps, changes = map(torch.stack, zip(*self._history, strict=True))
        # The usual scaling, with the latest change taken along the face: the steps do not feel the rest of it.
        face = penalty.face(at.x, at.gradient)
        on_face = float((face.along(changes[-1]).square() / face.squares(diagonal)).sum())
        diagonal *= max(on_face, 1 / float(diagonal @ steps[-1].square()))
        images, products = steps * diagonal, steps @ changes.T
        below = products.tril(-1)
        middle = torch.cat([torch.cat([images @ steps.T, below], 1), torch.cat([below.T, -products.diag().diag()], 1)])
        return _Subproblem(at, penalty, diagonal, torch.cat([images, changes]), middle).solve

    def learn(self, step: Tensor, change: Tensor) -> float:
        curvature = float(step @ change)
        if not 1e-12 * float(self.diagonal() @ step.square()) < curvature < math.inf:
            return 1.0
        self._history.append((step / curvature**0.5, change / curvature**0.5))
        return 0.0
