"""argmin h(z) + ½zᵀQz − c·z from the prox of h alone: FISTA, restarted whenever its momentum points uphill."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

MAX_STEPS = 3000
TOLERANCE = 1e-7  # of the distance moved; the master's next update starts from here and goes on

QuadraticSolver = Callable[[Tensor, Tensor], Tensor]  # (c, start) → argmin h(z) + ½zᵀQz − c·z


class Proximable(Protocol):
    """What a metric may ask of h. `penalties/base.py` describes each."""

    def prox(self, v: Tensor, step: Tensor) -> Tensor: ...

    def prox_diagonal(self, diagonal: Tensor) -> Tensor: ...

    def diagonal_solver(self, diagonal: Tensor) -> QuadraticSolver | None: ...

    def matrix_solver(self, matrix: Tensor) -> QuadraticSolver | None: ...


class Operator(Protocol):
    def times(self, v: Tensor) -> Tensor: ...

    def diagonal(self) -> Tensor: ...

    def largest_eigenvalue(self, scale: Tensor) -> float: ...


def fista(operator: Operator, penalty: Proximable) -> QuadraticSolver:
    diagonal = operator.diagonal()
    step = penalty.prox_diagonal(diagonal).reciprocal()
    step = step / operator.largest_eigenvalue(step.sqrt().expand(len(diagonal)))

    def solve(linear: Tensor, start: Tensor) -> Tensor:
        z, ahead, streak = start, start, 0
        for _ in range(MAX_STEPS):
            slope = operator.times(ahead) - linear
            previous, z = z, penalty.prox(ahead - step * slope, step)
            descent, moved = (z - ahead) / step, z - start
            if descent @ (z - ahead) <= TOLERANCE**2 * (moved @ (moved / step)) + 1e-31 * (z @ (z / step)):
                break
            streak = streak + 1 if descent @ (z - previous) > 0 else 0
            ahead = z.add(z - previous, alpha=streak / (streak + 3))
        return z

    return solve
