from collections.abc import Set

from torch import Tensor

from torch_adadmm.methods.admm.master import Master
from torch_adadmm.methods.admm.messages import Consensus
from torch_adadmm.methods.admm.parameters import Parameters


class Pacer:
    """Says whom the master answers after an update, and with what. In the paper, all that arrived get the consensus."""

    expects_end = False  # the consensus should be the answer, so the workers are asked for its certificate alone

    def __init__(self, master: Master) -> None:
        self._master = master

    def has_news(self) -> bool:
        return True

    def hold(self, answered: Set[int], stragglers: Set[int]) -> Set[int]:
        """Those who wait for the next update."""
        return frozenset()

    def message_for(self, worker: int) -> Consensus:
        return self._master.message_for(worker)

    def learn(self, point: Tensor, gap: float, improved: bool, was_final: bool) -> None:
        """From a certificate."""

    def forget(self, parameters: Parameters) -> None:
        """The penalty has changed."""
