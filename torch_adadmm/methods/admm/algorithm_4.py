"""Algorithm 4, in which the master updates the duals."""

import torch
from torch import Tensor

from torch_adadmm.methods.admm.master import Master
from torch_adadmm.methods.admm.messages import Consensus, Update
from torch_adadmm.methods.admm.worker import Worker
from torch_adadmm.methods.barrier import PartialBarrier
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
        self.duals += self.metric.diagonal() / len(self.locals) * (self.locals - self.consensus)
        self._steps += 1
        self.mean_consensus.lerp_(self.consensus, 1 / self._steps)
        self.mean_locals.lerp_(self.locals, 1 / self._steps)
        return arrived

    def message_for(self, worker: int) -> Consensus:
        return Consensus(self.consensus, dual=self.duals[worker].clone())


class DualWorker(Worker):
    def step(self, message: Consensus) -> Update:
        """xᵢ = argmin fᵢ(x) + λᵢ·x + ρ/2·‖x − x₀‖², with the master's λᵢ."""
        assert message.dual is not None
        self.subproblem.solve(message.dual, message.point)
        return self.subproblem.finish(None)
