"""Quadratic models of Σfᵢ. Each proposes a step, and learns from the change in the gradient along it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torch_adadmm.curvature.metrics.curvature import Dense
from torch_adadmm.linalg.fista import QuadraticSolver
from torch_adadmm.oracle.oracle import Point
from torch_adadmm.penalties.base import PiecewiseSmooth

FLOOR = 1e-9  # of the diagonal: repeated columns leave a Hessian singular
WELL_POSED = 1e-4  # the least eigenvalue, at a unit diagonal, that even a sampled Hessian shows reliably

Path = Callable[[float], Tensor]  # from a length of step, of which 1 is the model's own, to a point


def add_floor(hessians: Tensor, typical: Tensor) -> None:
    """To one Hessian or a stack of them."""
    diagonals = hessians.diagonal(dim1=-2, dim2=-1)
    diagonals += FLOOR * torch.where(diagonals > 0, diagonals, typical)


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

    def __init__(self, hessian: Tensor, typical: Tensor, solves: int = 1) -> None:
        """Each of the `solves` of the prox goes on from the one before, which may have stopped short."""
        add_floor(hessian, typical)
        self._matrix, self._solves = hessian, solves
        self._solver: tuple[PiecewiseSmooth, QuadraticSolver] | None = None
        self._unlearnt: tuple[Tensor, Tensor] | None = None  # a new Hessian may come first

    def diagonal(self) -> Tensor:
        return self._matrix.diagonal()

    def most_gain(self, slope: Tensor, places: Tensor) -> float:
        """A bound on what a step along some coordinates gains. It is infinite if their columns nearly repeat."""
        block = self._matrix[places][:, places]
        diagonal = block.diagonal().clone()
        block.diagonal().mul_(1 - WELL_POSED)
        if torch.linalg.cholesky_ex(block).info:
            return math.inf
        return float((slope[places].square() / diagonal).sum()) / (2 * WELL_POSED)

    def propose(self, at: Point, penalty: PiecewiseSmooth) -> Path:
        if self._unlearnt is not None:
            self._matrix.addmm_(*self._unlearnt)
            self._solver = self._unlearnt = None
        if self._solver is None or self._solver[0] is not penalty:
            self._solver = penalty, Dense(self._matrix).minimizer(penalty)
        linear, end = self._matrix @ at.x - at.gradient, at.x
        for _ in range(self._solves):
            end = self._solver[1](linear, end)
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
