"""A run takes as many rounds as its slowest worker needs, so that worker should solve as near the answer as it can.

The master lets the others take in the laggard's news before it answers it. The laggard then guesses where its next
news will move the consensus, and starts afresh there. At the answer it has no news, so the answer stands.
"""

from collections.abc import Set

from torch import Tensor

from torch_adadmm.linalg.factor import add, try_cholesky


class Holding:
    """The master's part."""

    def __init__(self) -> None:
        self._held: Set[int] = frozenset()
        self.failed = False  # the objective has risen in this stage, so Newton's steps are not to be trusted

    def choose(self, answered: Set[int], laggards: Set[int]) -> Set[int]:
        """Those that wait for the next update. None waits twice in a row, or when nobody else would work."""
        self._held = (answered & laggards) - self._held if answered - laggards else frozenset()
        return self._held


def stiffness(metric: Tensor, consensus: Tensor, ridge: float) -> Tensor:
    """How hard the consensus' non-zeros are to move: their block of ΣPᵢ, with the penalty's curvature."""
    free = consensus.nonzero()[:, 0]
    return add(metric[free[:, None], free], metric.new_tensor(ridge))


def anticipated(consensus: Tensor, stiffness: Tensor, news: Tensor, reach: Tensor) -> Tensor | None:
    """One Newton step for the master. `news` is ∇fᵢ less the master's idea of it, and `reach` bounds the step."""
    free = consensus.nonzero()[:, 0]
    inverse = try_cholesky(stiffness)
    if inverse is None:
        return None
    move = inverse(news[free])
    trusted = move @ news[free] < reach[free] @ stiffness @ reach[free]
    return consensus.index_add(0, free, move, alpha=-1) if trusted else None
