"""A run takes as many rounds as its slowest worker needs, so that worker should solve as near the answer as it can.

The master lets the others take in the straggler's news before it answers it. The straggler then extrapolates to where
its next news will move the consensus, and starts afresh there. At the answer it has no news, so the answer stands.
"""

from torch import Tensor

from torch_adadmm.linalg.factor import shifted, try_cholesky
from torch_adadmm.methods.admm.master import Master
from torch_adadmm.methods.admm.subproblem import Subproblem


def stiffness(master: Master, ridge: float) -> Tensor:
    """How hard the consensus' non-zeros are to move: their block of ΣPᵢ, with the penalty's curvature."""
    return shifted(master.metric.restricted(master.consensus.nonzero()[:, 0]), ridge)


def extrapolated(subproblem: Subproblem, dual: Tensor, consensus: Tensor, stiffness: Tensor) -> Tensor | None:
    """One Newton step for the master, unless it is longer than the worker's own distance from the consensus."""
    free, away = consensus.nonzero()[:, 0], consensus - subproblem.latest.answer
    news = subproblem.objective.evaluate(consensus)[1] + dual - subproblem.metric.times(away)  # ∇fᵢ less its model's
    inverse = try_cholesky(stiffness)
    if inverse is None:
        return None
    move = inverse(news[free])
    trusted = move @ news[free] < away[free] @ stiffness @ away[free]
    return consensus.index_add(0, free, move, alpha=-1) if trusted else None
