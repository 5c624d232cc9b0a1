"""argmin ½zᵀ(Q + diag(ridge))z − c·z for a Kronecker product Q, by preconditioned conjugate gradients."""

from dataclasses import replace

from torch import Tensor

from torch_adadmm import work
from torch_adadmm.curvature.kronecker import Kronecker
from torch_adadmm.subproblems.base import QuadraticSolver

MAX_STEPS = 50
TOLERANCE = 1e-3  # of the first residual; the master's next update starts from here and goes on


def conjugate_gradients(block: Kronecker, ridge: Tensor) -> QuadraticSolver:
    precondition = replace(block, ridge=block.ridge + ridge.view(-1, len(block.gram)).mean(0)).rough_inverse()

    def times(v: Tensor) -> Tensor:
        return block.times(v).addcmul_(ridge, v)

    def solve(linear: Tensor, start: Tensor) -> Tensor:
        z, residual = start.clone(), linear - times(start)
        direction = precondition(residual)
        error = first_error = float(residual @ direction)
        for _ in range(MAX_STEPS):
            if not error > TOLERANCE**2 * first_error:
                break
            image = times(direction)
            work.charge(work.vectors(8, len(z)))
            curvature = float(direction @ image)
            if not curvature > 0:
                break
            z.add_(direction, alpha=error / curvature)
            residual.sub_(image, alpha=error / curvature)
            scaled = precondition(residual)
            before, error = error, float(residual @ scaled)
            direction = scaled.add_(direction, alpha=error / before)
        return z

    return solve
