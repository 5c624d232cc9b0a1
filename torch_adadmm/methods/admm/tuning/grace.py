"""How long to wait for workers that are only a little late, once the barrier is open."""

import math
from statistics import median

from torch_adadmm.methods.admm.messages import Consensus
from torch_adadmm.team.timings import Timings


def grace_deadline(timings: Timings, share: float, opened: float) -> float:
    """When to update without the workers that are out. One that misses an update by a hair loses a whole round."""
    if not (share and (out := timings.out(Consensus)) and (latest := timings.latest(Consensus))):
        return -math.inf
    usual = timings.usual(Consensus)
    typical = median(latest.values())
    near = any(abs(opened - sent - usual.get(worker, typical)) < typical for worker, sent in out.items())
    return opened + share * typical if near else -math.inf
