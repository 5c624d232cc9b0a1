"""Which device each process computes on."""

import logging
import os
from functools import cache

import torch
import torch.distributed as dist

from torch_adadmm.errors import InputError
from torch_adadmm.transport.base import BACKENDS, check_device_name
from torch_adadmm.transport.environment import current_rank, local_rank, local_world_size
from torch_adadmm.transport.gpus import Gpus, usable_gpus

log = logging.getLogger(__name__)

SMALL = 10**7  # entries of the data. A CPU has fitted fewer before CUDA has started.


def check_devices(choice: str, workers: int, backend: str, rank0_works: bool = False) -> None:
    """Raises InputError unless this machine has the devices that its share of the run needs."""
    check_device_name(choice)
    if backend not in BACKENDS:
        raise InputError(f"backend={backend} is unknown. Choose gloo or nccl.")
    found = _gpus(choice)
    gpus = len(found.indices)
    # Under torchrun and gloo, a master with a node to itself computes on the CPU whatever the workers do.
    lone_master = backend == "gloo" and current_rank() == 0 and local_world_size() == 1 and not rank0_works
    if choice.startswith("cuda:") and not gpus and (usable := usable_gpus().indices) and not lone_master:
        raise InputError(f"device={choice}, but torch can use only {', '.join(f'cuda:{index}' for index in usable)}.")
    if choice.startswith("cuda") and not gpus and not lone_master:
        if found.reason:
            raise InputError(f"device={choice}, but {found.reason}. Use device=cpu, or a build of torch that suits.")
        raise InputError(f"device={choice}, but torch finds no GPU. Use device=cpu, or install a CUDA build of torch.")
    if found.reason:
        _say_once(f"Computing on {'the other GPUs' if gpus else 'the CPU'}, since {found.reason}.")
    if backend != "nccl":
        return
    if choice == "cpu":
        raise InputError("backend=nccl works between GPUs, but device=cpu. Use backend=gloo or device=cuda.")
    needed = workers + 1 if current_rank() is None else local_world_size()
    if choice.startswith("cuda:"):
        if current_rank() is None or worker_device(choice, 0, backend) != worker_device("cuda", 0, backend):
            raise InputError(f"backend=nccl gives each process the GPU of its number, not {choice}. Use device=cuda.")
        gpus = len(usable_gpus().indices)
    if gpus < needed:
        owners = "each rank" if rank0_works else "each process, the master included"
        raise InputError(
            f"backend=nccl needs a GPU for {owners}: {needed} on this machine, "
            f"where torch finds {gpus}. Use backend=gloo, which needs none and lets workers share one."
        )
    if not dist.is_nccl_available():
        raise InputError("backend=nccl, but this build of torch has no NCCL. Use backend=gloo.")


def worker_device(choice: str, worker: int, backend: str) -> torch.device:
    """Workers take the GPUs in turn, after the master's if it has one. Under torchrun, call it on the worker's rank."""
    gpus = _gpus(choice).indices
    if not gpus:
        return torch.device("cpu")
    position = local_rank() if current_rank() is not None else worker + (backend == "nccl")
    return torch.device("cuda", gpus[position % len(gpus)])


def master_device(backend: str) -> torch.device:
    """Where replies arrive. Under torchrun it is rank 0's GPU, which a worker on that rank shares."""
    if backend != "nccl":
        return torch.device("cpu")
    return worker_device("cuda", -1, backend)


def for_data(choice: str, entries: int, backend: str) -> str:
    """`auto` leaves small data on the CPU, and CUDA unstarted."""
    return "cpu" if choice == "auto" and backend != "nccl" and entries < SMALL else choice


def default_workers(choice: str, backend: str) -> int:
    """One for each GPU that the master leaves free or, without GPUs, one for each core this process may use."""
    if gpus := len(_gpus(choice).indices):
        return max(1, gpus - (backend == "nccl"))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _gpus(choice: str) -> Gpus:
    if choice == "cpu":
        return Gpus()
    found = usable_gpus()
    if not (number := choice.partition(":")[2]):
        return found
    return Gpus((int(number),)) if int(number) in found.indices else Gpus(reason=found.reason)


@cache
def _say_once(warning: str) -> None:
    log.warning("%s", warning)
