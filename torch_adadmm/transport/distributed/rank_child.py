"""The process that computes for a rank of torchrun's. It links to the master directly."""

import socket
from dataclasses import dataclass, field

from torch_adadmm.transport.children.child import Surroundings
from torch_adadmm.transport.distributed.rendezvous import join_master
from torch_adadmm.transport.environment import current_rank
from torch_adadmm.transport.wire.link import Link
from torch_adadmm.transport.wire.options import LinkOptions


@dataclass(frozen=True)
class RankLaunch:
    """The child's place in the run. `child.main` takes it in place of a `Launch`."""

    worker: int
    job: int
    generation: int
    surroundings: Surroundings = field(default_factory=Surroundings)

    def link(self, channel: socket.socket, options: LinkOptions) -> Link:
        return join_master(current_rank() or 0, self.job, options.timeout, self.generation)
