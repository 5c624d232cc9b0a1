"""What runs at the end of a worker that may hold several shards."""

import os
import random
from collections.abc import Mapping
from copy import copy
from functools import cache, partial

from torch_adadmm.run.handover import Done, Errand, Locate, is_stateful
from torch_adadmm.run.requests import LASTING, Refusal
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.worker.node import Host, Node
from torch_adadmm.transport.base import Clock, HandlerFactory


class Holder:
    def __init__(self, hosts: Mapping[int, Host], worker: int, settings: Settings, clock: Clock) -> None:
        """`hosts` has each shard that it may be asked to hold. It works on copies, since threads are given the same."""
        pauses = random.Random(f"{settings.seed}/{worker}")
        self._node = cache(lambda shard: Node(copy(hosts[shard]), worker, settings, clock, pauses))

    def __call__(self, errand: Locate | Errand) -> object:
        if isinstance(errand, Locate):
            return os.environ.get("GROUP_RANK", "")  # torchrun's number for the node
        node, message = self._node(errand.shard), errand.message
        if errand.handover is not None:
            node.take_over(errand.handover)
        reply = node(message)
        keeps_state = is_stateful(message) and not isinstance(message, LASTING) and not isinstance(reply, Refusal)
        return Done(reply, node.hand_over() if keeps_state else None)


def worker_factory(hosts: Mapping[int, Host], worker: int, settings: Settings) -> HandlerFactory:
    return (
        partial(Holder, hosts, worker, settings)
        if settings.replicas > 1
        else partial(Node, hosts[worker], worker, settings)
    )
