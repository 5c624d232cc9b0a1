"""Shares the cores out, so that the workers' thread pools do not fight over them."""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

from torch_adadmm.run.settings import Settings
from torch_adadmm.transport.devices import default_workers
from torch_adadmm.transport.environment import current_rank, local_world_size, shares_node_with_master

ENTRIES_A_THREAD = 500_000  # with fewer, threads spend longer waiting for each other than working


def share_of_cores(settings: Settings) -> int:
    return max(1, default_workers("cpu", "gloo") // _workers_here(settings))


def take_share_of_cores(settings: Settings, entries: float = math.inf) -> None:
    """Called by each worker, and again once it knows its data's size. torch's limit applies to the calling thread."""
    torch.get_num_threads()  # a new thread's first call to torch resets its limit
    torch.set_num_threads(_allowed(min(share_of_cores(settings), entries / ENTRIES_A_THREAD)))


@contextmanager
def all_cores() -> Iterator[None]:
    """For the master, while no worker has anything to do."""
    before, threads = torch.get_num_threads(), _allowed(default_workers("cpu", "gloo"))
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def take_idle_cores(workers: int) -> None:
    """For the master, within `one_core`, once all workers are on GPUs. Each of those keeps one core busy."""
    threads = _allowed(default_workers("cpu", "gloo") - (workers if current_rank() is None else local_world_size()))
    torch.set_num_threads(threads)
    _pools().limit(limits=threads)


def _allowed(threads: float) -> int:
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return int(max(1, min(threads, int(limit)) if limit.isdecimal() and int(limit) else threads))


def _workers_here(settings: Settings) -> int:
    if current_rank() is None or settings.transport in ("threads", "simulated"):
        return settings.workers
    return max(1, local_world_size() - settings.first_rank * shares_node_with_master())


def keep_apart(worker: int, settings: Settings) -> None:
    """Gives the calling worker cores of its own. Workers that one thread wakes are else often put on one core."""
    in_callers_thread = settings.transport == "simulated" or settings.delay.arrival_probabilities
    if not in_callers_thread and current_rank() is None:
        with suppress(AttributeError, OSError):  # not every system allows it
            cores = sorted(os.sched_getaffinity(0))
            if 1 < settings.workers <= len(cores):
                os.sched_setaffinity(0, cores[worker :: settings.workers])


class _CallersThreads:
    """The limits from before the first of the fits that run at once. A later one would find the first one's."""

    def __init__(self) -> None:
        self._lock, self._fits = threading.Lock(), 0
        self._threads, self._blas = 1, ExitStack()

    def give_up(self) -> None:
        with self._lock:
            own = torch.get_num_threads()
            if not self._fits:
                self._threads = own
                self._blas.enter_context(_pools().limit(limits=1))
            self._fits += 1
            torch.set_num_threads(1)

    def restore(self) -> None:
        with self._lock:
            self._fits -= 1
            if not self._fits:
                self._blas.close()
            torch.set_num_threads(self._threads)


_callers = _CallersThreads()


@contextmanager
def one_core() -> Iterator[None]:
    """For the master, whose idle pool threads would spin on cores that workers need."""
    _callers.give_up()
    try:
        yield
    finally:
        _callers.restore()


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
