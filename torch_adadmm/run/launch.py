"""Starts workers on the chosen transport."""

import importlib
import sys
from collections.abc import Sequence

from torch_adadmm.run.settings import DelaySettings, Settings, of_worker
from torch_adadmm.transport import environment
from torch_adadmm.transport.base import HandlerFactory, Transport
from torch_adadmm.transport.children import forkserver
from torch_adadmm.transport.local.arrivals import ArrivalTransport
from torch_adadmm.transport.local.inline import InlineTransport
from torch_adadmm.transport.local.simulated import SimulatedTransport
from torch_adadmm.transport.local.threads import ThreadTransport
from torch_adadmm.transport.wire.options import LinkOptions

PRELOAD = ("torch_adadmm.problems.train", "pyarrow.csv")


def warm_up() -> None:
    """Lets the workers' imports run beside the master's. Under torchrun, a rank and its children share theirs."""
    cloned = environment.current_rank() is not None and sys.platform == "linux" and "torch" not in sys.modules
    if cloned:
        importlib.import_module(PRELOAD[0])
    forkserver.shared_server(PRELOAD, cloned=cloned)


def link_options(settings: Settings) -> LinkOptions:
    from torch_adadmm.run.wire_types import WIRE_TYPES  # these import torch, which warm_up must not wait for
    from torch_adadmm.transport.wire.codec import Codec

    return LinkOptions(Codec(WIRE_TYPES), settings.backend, settings.worker_timeout)


def launch(factories: Sequence[HandlerFactory], settings: Settings, job: int | None = None) -> Transport:
    """With the number of a job, and under torchrun, the other ranks are the workers and bring their own factories."""
    if settings.delay.arrival_probabilities:
        odds = [of_worker(settings.delay.arrival_probabilities, worker) for worker in range(len(factories))]
        return ArrivalTransport(factories, odds, settings.tau, settings.seed)
    if settings.transport == "simulated":
        return SimulatedTransport(factories, settings.seed)
    if settings.transport == "threads":
        alone = len(factories) == 1 and settings.delay == DelaySettings()  # a thread's sleep can be cut short
        return InlineTransport(factories[0]) if alone else ThreadTransport(factories)
    from torch_adadmm.transport.children import processes
    from torch_adadmm.transport.distributed import torchrun  # these import torch too

    if job is not None and environment.current_rank() is not None:
        own = None if settings.first_rank else factories[0]
        return torchrun.TorchrunTransport(link_options(settings), job, own)
    return processes.ProcessTransport(factories, link_options(settings), PRELOAD)
