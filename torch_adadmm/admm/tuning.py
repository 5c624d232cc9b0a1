from dataclasses import dataclass, replace

from torch_adadmm.admm.metric import MetricRule


@dataclass(frozen=True)
class Tuning:
    """The algorithm's settings, with nothing left to resolve. The defaults are the paper's plain method."""

    metric: MetricRule
    gamma: float = 0.0
    tau: int = 10
    min_arrivals: int = 1
    relaxation: float = 1.0
    grace: float = 0.0  # of a typical round: how long the master waits for stragglers once it may update
    thrifty: bool = False  # once the consensus has settled, the master waits for news; it also helps laggards
    self_tuning: bool = False
    warm_duals: bool = False  # start from λᵢ = −∇fᵢ(x⁰), and not from 0
    master_dual: bool = False  # Algorithm 4

    def safer(self) -> "Tuning":
        """Settings that are slower, and nearer to those that the paper's Theorem 1 covers."""
        if self.master_dual:  # it is safe with a small ρ or a small τ, as in Theorem 2
            return replace(self, metric=replace(self.metric, rho=self.metric.rho / 2), tau=max(1, self.tau // 4))
        rho = self.metric.rho if self.relaxation > 1 else 2 * self.metric.rho
        metric = replace(self.metric, rho=rho, memory=min(0.5, 4 * self.metric.memory))
        return replace(self, metric=metric, relaxation=1.0, gamma=max(2 * self.gamma, 0.5 * rho))
