"""Quadratic models of Σfᵢ. Each proposes a step, and learns from the change in the gradient along it."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from torch_adadmm.linalg.fista import QuadraticSolver
from torch_adadmm.linalg.metrics.curvature import Dense
from torch_adadmm.linalg.outline import Outline
from torch_adadmm.newton.oracle import Point
from torch_adadmm.penalties.base import PiecewiseSmooth

FLOOR = 1e-9  # of the diagonal: repeated columns leave a Hessian singular
PAIRS = 12

Path = Callable[[float], Tensor]  # from a length of step, of which 1 is the model's own, to a point


class Model(ABC):
    @abstractmethod
    def diagonal(self) -> Tensor: ...

    @abstractmethod
    def propose(self, at: Point, penalty: PiecewiseSmooth) -> Path: ...

    @abstractmethod
    def learn(self, step: Tensor, change: Tensor) -> float:
        """Returns how far the curvature along the step was from the model's, as a share of that."""


class MatrixModel(Model):
    """A Hessian, with BFGS updates. The prox in its norm is solved in full."""

    def __init__(self, hessian: Tensor, typical: Tensor) -> None:
        diagonal = hessian.diagonal()
        diagonal += torch.where(diagonal > 0, FLOOR * diagonal, FLOOR * typical)
        self._matrix = hessian
        self._solver: tuple[PiecewiseSmooth, QuadraticSolver] | None = None
        self._unlearnt: tuple[Tensor, Tensor] | None = None  # a new Hessian may come first

    def diagonal(self) -> Tensor:
        return self._matrix.diagonal()

    def propose(self, at: Point, penalty: PiecewiseSmooth) -> Path:
        if self._unlearnt is not None:
            self._matrix.addmm_(*self._unlearnt)
            self._solver = self._unlearnt = None
        if self._solver is None or self._solver[0] is not penalty:
            self._solver = penalty, Dense(self._matrix).minimizer(penalty)
        end = self._solver[1](self._matrix @ at.x - at.gradient, at.x)
        return lambda length: end if length == 1 else at.x.lerp(end, length)

    def learn(self, step: Tensor, change: Tensor) -> float:
        image = self._matrix @ step
        expected, found = float(step @ image), float(step @ change)
        if not (expected > 0 and found > 0):
            return 1.0
        surplus = float(((change - image).square() / self.diagonal()).sum() / (image.square() / self.diagonal()).sum())
        if 0.05 < found / expected < 20 and surplus > 1e-10:
            self._unlearnt = torch.stack([change, image], 1), torch.stack([change / found, image / -expected])
        return abs(found / expected - 1)


class SecantModel(Model):
    """L-BFGS on the penalty's face, from an outline of the Hessian. A step stops each coordinate at its kink."""

    def __init__(self, outline: Outline, size: int) -> None:
        self._pairs = torch.zeros(2 * PAIRS, size, dtype=torch.float64)  # each step, then its change in the gradient
        self._products = np.zeros((PAIRS, PAIRS))  # sᵢ·yⱼ
        self._count = 0
        self.refresh(outline)

    def refresh(self, outline: Outline) -> None:
        self._outline = outline
        self._bend: Tensor | None = None

    def diagonal(self) -> Tensor:
        return self._outline.diagonal()

    def propose(self, at: Point, penalty: PiecewiseSmooth) -> Path:
        bend, face = penalty.bend(at.x), penalty.face(at.x, at.gradient)
        if bend is not self._bend:
            self._bend, self._precondition = bend, self._outline.preconditioner(bend)
        if face.smooth.all():
            direction = self._direction(face.slope, None)
        else:
            mask = face.smooth | (face.slope != 0)
            direction = self._direction(face.slope, mask)
            direction *= face.smooth | (direction * face.slope < 0)  # a coordinate leaves its kink downhill only
        reach, kinks = penalty.kinks(at.x, direction)
        return lambda length: torch.where(reach <= length, kinks, at.x.add(direction, alpha=length))

    def _direction(self, slope: Tensor, mask: Tensor | None) -> Tensor:
        """The two-loop recursion, as two triangular solves."""
        held = min(self._count, PAIRS)
        if not held:
            return self._precondition(slope, mask).neg_()
        pairs = self._pairs[: 2 * held] if mask is None else self._pairs[: 2 * held] * mask
        steps, changes = pairs[0::2], pairs[1::2]
        products = self._products if mask is None else (steps @ changes.T).numpy()
        order = (self._count - held + np.arange(held)) % PAIRS
        order = order[products[order, order] > 0]
        if not len(order):
            return self._precondition(slope, mask).neg_()
        upper, last = np.triu(products[np.ix_(order, order)]), changes[order[-1]]
        scaling = upper[-1, -1] / (float(last @ self._precondition(last, mask)) or upper[-1, -1])
        first, second = np.zeros((2, held))
        first[order] = linalg.lapack.dtrtrs(upper, (steps @ slope).numpy()[order])[0]
        inner = self._precondition(slope.addmv(changes.T, torch.from_numpy(first), alpha=-1), mask).mul_(scaling)
        known = upper.diagonal() * first[order] - (changes @ inner).numpy()[order]
        second[order] = linalg.lapack.dtrtrs(upper, known, trans=1)[0]
        return inner.addmv_(steps.T, torch.from_numpy(second), beta=-1, alpha=-1)

    def learn(self, step: Tensor, change: Tensor) -> float:
        assert self._bend is not None
        change = change.addcmul(self._bend, step)
        if not step @ change > 0:
            return 1.0
        slot, self._count = self._count % PAIRS, self._count + 1
        self._pairs[2 * slot], self._pairs[2 * slot + 1] = step, change
        held = min(self._count, PAIRS)
        self._products[:held, slot] = (self._pairs[0 : 2 * held : 2] @ change).numpy()
        return 0.0

    def forget(self) -> None:
        self._count = 0
