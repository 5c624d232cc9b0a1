from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm.penalties.active_set import ActiveSet
from torch_adadmm.penalties.base import Penalty, QuadraticSolver


def soft_threshold(v: Tensor, threshold: Tensor) -> Tensor:
    return v - v.clamp(-threshold, threshold)


@dataclass
class ElasticNet(Penalty):
    """Σ l1ⱼ·|zⱼ| + ½·l2ⱼ·zⱼ². An intercept has l1ⱼ = l2ⱼ = 0."""

    l1: Tensor
    l2: Tensor
    has_dual: bool = True

    def value(self, z: Tensor) -> float:
        return float(self.l1 @ z.abs() + 0.5 * (self.l2 @ z.square()))

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return soft_threshold(v, step * self.l1) / (1 + step * self.l2)

    def quadratic_solver(self, matrix: Tensor) -> QuadraticSolver:
        solver = ActiveSet((matrix + self.l2.diag()).numpy(), self.l1.numpy())
        return lambda linear, start: torch.from_numpy(solver.solve(linear.numpy(), start.numpy()))

    def lower_bound(self, offset: float, slope: Tensor) -> float:
        """s·offset − h*(−s·slope), at the better of two scales s: all that h* allows, and where h* vanishes."""
        size = slope.abs()
        room = torch.where(size > self.l1, self.l1 / size, 1.0)
        bound = float(room.min()) * offset
        ridged = self.l2 > 0
        if ridged.any():
            scale = float(torch.where(ridged, 1.0, room).min())
            excess = (scale * size - self.l1).clamp_(min=0)[ridged]
            bound = max(bound, scale * offset - 0.5 * float(excess @ (excess / self.l2[ridged])))
        return bound
