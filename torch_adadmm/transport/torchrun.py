"""The links between the ranks that torchrun has started. Rank 0 has the master."""

import os
import sys

from torch_adadmm.errors import RunError
from torch_adadmm.transport.base import HandlerFactory
from torch_adadmm.transport.environment import current_rank, world_size
from torch_adadmm.transport.hub import Hub
from torch_adadmm.transport.link import LinkError
from torch_adadmm.transport.options import LinkOptions
from torch_adadmm.transport.rendezvous import RankPeer, join_master, open_store
from torch_adadmm.transport.service import Service


class TorchrunTransport(Hub):
    """Rank 0's end. `job` counts the jobs of a sweep, and every other rank must call `serve` with the same one.

    It replaces no worker: only torchrun can start a rank, and it restarts them all.
    """

    def __init__(self, options: LinkOptions, job: int) -> None:
        if others := world_size() - 1:
            open_store()
        super().__init__([RankPeer(rank, job, options.timeout) for rank in range(1, others + 1)], options)


def serve(factory: HandlerFactory, options: LinkOptions, job: int, worker: int) -> None:
    """Works for rank 0 until it closes its transport and the handler has returned. Raises RunError if rank 0 is lost.

    An exception from the handler is not raised here: the master gets it, as `Lost`. If the master is lost and the
    handler stays busy, the process exits: it would otherwise keep its node from restarting.
    """
    rank = current_rank()
    if not rank:
        raise RuntimeError("Only the ranks above 0 of a torchrun job can serve.")
    try:
        link = join_master(rank, job, options.timeout)
    except LinkError as error:
        raise RunError(f"Worker {worker} lost the master: it {error}.") from None
    Service(link, worker, options, on_stuck=_exit_at_once).run(factory)


def _exit_at_once(error: RunError) -> None:
    print(f"error on rank {current_rank()}: {error}", file=sys.stderr, flush=True)
    os._exit(1)
