from dataclasses import dataclass

from torch_adadmm.methods.admm.metric_rule import MetricRule
from torch_adadmm.methods.admm.strategy import Strategy


@dataclass(frozen=True)
class Parameters:
    """The algorithm's settings for one problem, with nothing left to resolve."""

    strategy: Strategy
    metric: MetricRule  # and ρ
    gamma: float
    tau: int
    min_arrivals: int  # A
    relaxation: float
    warm_duals: bool  # start from λᵢ = −∇fᵢ(x⁰), and not from 0
    master_dual: bool  # Algorithm 4
    packed: bool = False  # a third of the traffic, at the price of the figures that need xᵢ
