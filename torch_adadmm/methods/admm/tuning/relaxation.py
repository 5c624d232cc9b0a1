from torch_adadmm.methods.admm.messages import Consensus, Update
from torch_adadmm.methods.admm.metric_rule import PREDICTABLE
from torch_adadmm.methods.admm.worker import Worker


class RelaxedWorker(Worker):
    """The paper's worker, with a·x₀ + (1 − a)·xᵢ in the place of x₀."""

    def step(self, message: Consensus) -> Update:
        subproblem, consensus = self.subproblem, message.point
        latest, newton = subproblem.latest, subproblem.metric.whole and not subproblem.moving
        if newton and latest.first_step_residual < PREDICTABLE:
            # Where Pᵢ is the true Hessian, a = 2 puts xᵢ at the consensus, which makes the iteration Newton's method.
            # The certificate has often just paid for the gradient there.
            self.dual, subproblem.guess = -latest.gradient, consensus
            return super().step(Consensus(latest.point.lerp(consensus, 2.0)))
        return super().step(Consensus(latest.answer.lerp(consensus, subproblem.stage.relaxation)))
