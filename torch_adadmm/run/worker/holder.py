"""What runs at the end of a worker that may hold several shards."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cache, partial

from torch_adadmm.run.replies import Errand, Refusal, Reply
from torch_adadmm.run.requests import LASTING, Locate
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.worker.delays import Delays
from torch_adadmm.run.worker.node import Host, Node
from torch_adadmm.transport.base import Clock, HandlerFactory


class Holder:
    def __init__(self, hosts: Mapping[int, Host], worker: int, settings: Settings, clock: Clock) -> None:
        """`hosts` has each shard that it may be asked to hold. It works on copies, since threads are given the same."""
        delays = Delays(settings.delay, worker, settings.seed, clock)
        self._node = cache(lambda shard: Node(copy(hosts[shard]), worker, settings, clock, delays))

    def __call__(self, errand: Errand | Locate) -> Reply | Refusal:
        if isinstance(errand, Locate):  # it comes before the shards are placed
            return Reply(errand.answer(None), 0.0)
        node, request = self._node(errand.shard), errand.request
        if errand.handover is not None:
            node.take_over(errand.handover)
        reply = node(request)
        if isinstance(reply, Reply) and request.stateful and not isinstance(request, LASTING):
            return replace(reply, handover=node.hand_over())
        return reply


def worker_factory(hosts: Mapping[int, Host], worker: int, settings: Settings) -> HandlerFactory:
    return (
        partial(Holder, hosts, worker, settings)
        if settings.replicas > 1
        else partial(Node, hosts[worker], worker, settings)
    )
