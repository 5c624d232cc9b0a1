"""The command's transport between the ranks that torchrun has started. Rank 0 has the master.

Each worker is a child of its rank, and is replaced there. `supervisor.py` has the rank's side of that.
"""

from dataclasses import replace

from torch_adadmm.errors import RunError
from torch_adadmm.transport.base import HandlerFactory
from torch_adadmm.transport.children.processes import Children
from torch_adadmm.transport.distributed.remote import RemoteRank
from torch_adadmm.transport.distributed.rendezvous import join_master, open_store
from torch_adadmm.transport.distributed.supervisor import Supervisor
from torch_adadmm.transport.environment import current_rank, world_size
from torch_adadmm.transport.wire.hub import Hub, Peer
from torch_adadmm.transport.wire.link import LinkError
from torch_adadmm.transport.wire.options import LinkOptions


class TorchrunTransport(Hub):
    """Rank 0's end. `job` counts the jobs of a sweep, and every other rank must call `serve` with the same one.

    With an `own` factory, worker 0 is a child of this rank, and worker i is rank i's.
    """

    def __init__(self, options: LinkOptions, job: int, own: HandlerFactory | None = None) -> None:
        if others := range(1, world_size()):
            open_store()
        # The master and its own child share a GPU, which two members of an NCCL group cannot.
        self._own = None if own is None else Children([own], replace(options, backend="gloo"), ())
        peers = [self._own.start(0)] if self._own else []
        self._ranks = {rank - (own is None): RemoteRank(rank, job, options.timeout) for rank in others}
        super().__init__([*peers, *(rank.next_child() for rank in self._ranks.values())], options)

    def replace(self, worker: int) -> bool:
        """False if the worker's rank is gone. If that is found only later, the new worker is `Lost` too."""
        peer: Peer
        if self._own and worker == 0:
            peer = self._own.start(0)
        elif self._ranks[worker].loss is None:
            peer = self._ranks[worker].next_child()
        else:
            return False
        self._reconnect(worker, peer)
        return True

    def close(self, last_word: str = "") -> None:
        for line in self._lines:
            line.stop(last_word)
        RemoteRank.dismiss(list(self._ranks.values()))  # first, since that frees a line which is sending an order
        super().close(last_word)
        if self._own:
            self._own.close()

    def _options_for(self, worker: int) -> LinkOptions:
        return self._own.options if self._own and worker == 0 else self._options


def serve(factory: HandlerFactory, options: LinkOptions, job: int, worker: int) -> None:
    """Keeps a worker for rank 0 until that closes its transport. Raises RunError if rank 0 is lost.

    The worker is another process, so the factory must pickle. Its faults are not raised here: the master gets `Lost`.
    """
    rank = current_rank()
    if not rank:
        raise RuntimeError("Only the ranks above 0 of a torchrun job can serve.")
    try:
        link = join_master(rank, job, options.timeout)
    except LinkError as error:
        raise RunError(f"Worker {worker} lost the master: it {error}.") from None
    Supervisor(link, job, worker, factory, options).run()
