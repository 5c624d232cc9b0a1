"""The worker of Algorithm 2. Read the metric P as the paper's ρI."""

from dataclasses import dataclass

from torch import Tensor

from torch_adadmm.methods.admm.messages import Consensus, Update
from torch_adadmm.methods.admm.subproblem import Subproblem


@dataclass
class Worker:
    subproblem: Subproblem  # fᵢ, P and the local solver
    dual: Tensor  # λᵢ

    def step(self, message: Consensus) -> Update:
        consensus = message.point  # x₀
        # xᵢ = argmin fᵢ(x) + λᵢ·x + ρ/2·‖x − x₀‖²
        local = self.subproblem.solve(self.dual, consensus)
        # λᵢ = λᵢ + ρ(xᵢ − x₀)
        self.dual = self.dual + self.subproblem.metric.times(local - consensus)
        # Send xᵢ and λᵢ to the master.
        return self.subproblem.finish(self.dual)
