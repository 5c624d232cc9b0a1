"""Quadratic models of Σfᵢ. Each proposes a step, and learns from the change in the gradient along it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from torch_adadmm.curvature.bfgs import secant_rows
from torch_adadmm.curvature.metrics.curvature import Dense
from torch_adadmm.oracle.oracle import Point
from torch_adadmm.penalties.base import PiecewiseSmooth
from torch_adadmm.subproblems.base import QuadraticSolver
from torch_adadmm.subproblems.choice import solver_for

FLOOR = 1e-9  # of the diagonal: repeated columns leave a Hessian singular
WELL_POSED = 1e-4  # the least eigenvalue, at a unit diagonal, that even a sampled Hessian shows reliably
CREDIBLE = 20  # a step that finds more than this many times the model's curvature, or less, has left its reach
NEW = 1e-10  # of the change in the gradient, in squares. A smaller surprise is rounding, and not worth a new factor.

Path = Callable[[float], Tensor]  # from a length of step, of which 1 is the model's own, to a point


def add_floor(hessians: Tensor, typical: Tensor) -> None:
    """To one Hessian or a stack of them."""
    diagonals = hessians.diagonal(dim1=-2, dim2=-1)
    diagonals += FLOOR * torch.where(diagonals > 0, diagonals, typical)


class Model(ABC):
    straight: ClassVar[bool]  # its path is a line

    @abstractmethod
    def diagonal(self) -> Tensor: ...

    @abstractmethod
    def propose(self, at: Point, penalty: PiecewiseSmooth) -> Path: ...

    @abstractmethod
    def learn(self, step: Tensor, change: Tensor) -> None:
        """It may overwrite both."""


class MatrixModel(Model):
    """A Hessian, with BFGS updates. The prox in its norm is solved in full."""

    straight = True

    def __init__(self, hessian: Tensor, typical: Tensor, solves: int = 1) -> None:
        """Each of the `solves` of the prox goes on from the one before, which may have stopped short."""
        add_floor(hessian, typical)
        self._matrix, self._solves = hessian, solves
        self._solver: tuple[PiecewiseSmooth, QuadraticSolver] | None = None
        self._update: tuple[Tensor, Tensor] | None = None  # it waits, since a new Hessian may come first

    def matrix(self) -> Tensor:
        if self._update is not None:
            raised, lowered = self._update
            self._matrix.addmm_(torch.stack([raised, lowered], 1), torch.stack([raised, -lowered]))
            self._update = None
            if self._solver and not getattr(self._solver[1], "follows_matrix", False):
                self._solver = None
        return self._matrix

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
        matrix = self.matrix()
        if self._solver is None or self._solver[0] is not penalty:
            self._solver = penalty, solver_for(penalty, Dense(matrix))
        linear, end = matrix @ at.x - at.gradient, at.x
        for _ in range(self._solves):
            end = self._solver[1](linear, end)
        return lambda length: end if length == 1 else at.x.lerp(end, length)

    def learn(self, step: Tensor, change: Tensor) -> None:
        image = self._matrix @ step
        expected, found = float(step @ image), float(step @ change)
        surprise, size = (float((v.square() / self.diagonal()).sum()) for v in (change - image, image))
        if expected / CREDIBLE < found < CREDIBLE * expected and surprise > NEW * size:
            self._update = secant_rows(step, change, image)
