from collections.abc import Sequence

from torch import Tensor

from torch_adadmm.methods.admm.parameters import Parameters
from torch_adadmm.objectives.base import Evidence


class Schedule:
    """When to ask for a certificate, and what to change after one. As a rule each follows on the last, to no change."""

    def is_due(self) -> bool:
        """Asked once for each update of the consensus."""
        return True

    def record(self, gap: float) -> int:
        """Takes the best gap after a certificate. Returns the time since the last one, in the unit of the patience."""
        return 1

    def retuned(self, old: Parameters, point: Tensor, evidence: Sequence[Evidence]) -> Parameters | None:
        """For a new stage, if a certificate shows that other parameters would do better."""
        return None
