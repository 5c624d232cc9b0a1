"""argmin h(z) + ½zᵀQz − c·z from the prox of h alone: FISTA, restarted whenever its momentum points uphill."""

from torch import Tensor

from torch_adadmm import work
from torch_adadmm.curvature.base import Curvature
from torch_adadmm.penalties.base import Penalty
from torch_adadmm.subproblems.base import QuadraticSolver

MAX_STEPS = 3000
TOLERANCE = 1e-7  # of the distance moved; the master's next update starts from here and goes on


def fista(operator: Curvature, penalty: Penalty, tolerance: float = TOLERANCE) -> QuadraticSolver:
    diagonal = operator.diagonal()
    step = penalty.prox_diagonal(diagonal).reciprocal()
    step = step / operator.largest_eigenvalue(step.sqrt().expand(len(diagonal)))

    def solve(linear: Tensor, start: Tensor) -> Tensor:
        z, ahead, streak = start, start, 0
        for _ in range(MAX_STEPS):
            slope = operator.times(ahead) - linear
            work.charge(work.vectors(20, len(z)))
            previous, z = z, penalty.prox(ahead - step * slope, step)
            descent, moved = (z - ahead) / step, z - start
            if descent @ (z - ahead) <= tolerance**2 * (moved @ (moved / step)) + 1e-31 * (z @ (z / step)):
                break
            streak = streak + 1 if descent @ (z - previous) > 0 else 0
            ahead = z.add(z - previous, alpha=streak / (streak + 3))
        return z

    return solve
