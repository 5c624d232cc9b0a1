"""The master of Algorithm 4, which also updates the duals."""

import torch
from torch import Tensor

from torch_adadmm.admm.barrier import PartialBarrier
from torch_adadmm.admm.master import Master
from torch_adadmm.admm.messages import Consensus
from torch_adadmm.penalties.base import Penalty


class DualMaster(Master):
    """It needs Pᵢ = ρI. It keeps the running averages x̄₀ and x̄ᵢ, whose error Theorem 2 bounds."""

    def __init__(self, penalty: Penalty, barrier: PartialBarrier, start: Tensor, damping: float) -> None:
        super().__init__(penalty, barrier, start, damping)
        self.mean_consensus, self.mean_locals = torch.zeros_like(start), torch.zeros_like(self.locals)
        self._steps = 0

    def step(self) -> set[int]:
        """x₀ from the old duals, then λᵢ = λᵢ + ρ(xᵢ − x₀) for every worker, whether or not it arrived."""
        arrived = super().step()
        self.duals += self.metric / len(self.locals) * (self.locals - self.consensus)
        self._steps += 1
        self.mean_consensus.lerp_(self.consensus, 1 / self._steps)
        self.mean_locals.lerp_(self.locals, 1 / self._steps)
        return arrived

    def message_for(self, worker: int, check: Tensor | None = None) -> Consensus:
        return Consensus(self.consensus, check, self.duals[worker].clone())

    def figures(self) -> dict[str, float]:
        spread = torch.linalg.vector_norm(self.mean_locals - self.mean_consensus, dim=1).sum()
        return super().figures() | {"residual/averages": float(spread)}
