"""How rank 0 and another rank find each other in torchrun's store.

The store keeps the keys of earlier attempts, and nodes can disagree on the number of the attempt. So the two
trade random tokens, and meet under a prefix made of both, which no earlier process can have used.
"""

import contextlib
import functools
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from typing import Any

import torch.distributed as dist

from torch_adadmm.errors import RunError
from torch_adadmm.transport.distributed.store_sockets import answers_within
from torch_adadmm.transport.environment import local_world_size, world_size
from torch_adadmm.transport.wire.link import CONNECT_SECONDS, LOOPBACK, MASTER, WORKER, Link, LinkError, cause, duration

_JOIN_SECONDS = 120.0  # the least that a rank is given to arrive, since it may have torch still to import
STORE_SECONDS = 30.0  # for an answer from the store


@functools.cache
def open_store() -> Any:
    """Kept for the life of the process: where torchrun's agent does not host the store, rank 0 does, through this."""
    try:
        with answers_within(STORE_SECONDS, int(os.environ.get("MASTER_PORT", 0))):
            return next(dist.rendezvous("env://", timeout=duration(_JOIN_SECONDS)))[0]
    except RuntimeError as error:
        place = f"{os.environ['MASTER_ADDR']}:{os.environ['MASTER_PORT']}"
        raise RunError(f"torchrun's store at {place} cannot be reached: {cause(error)}.") from None


class RankPeer:
    """The master's side."""

    patience = 30.0  # a rank that was never told to stop would wait for this job, and miss the next

    def __init__(self, rank: int, job: int, seconds: float, generation: int | None = None) -> None:
        """Waits `seconds` for the rank itself or, with a `generation`, for that child of the rank's."""
        self._rank = rank
        self._job = job
        self._seconds = seconds
        self._generation = generation
        self._cancelled = threading.Event()

    def connect(self) -> Link:
        ours = secrets.token_hex(8)
        with _store_errors():
            store = _pair_store(self._rank, self._job, self._generation, MASTER)
            for _ in _attempts(self._seconds, self._cancelled):
                if not store.check(["hello"]):
                    continue
                # This may be a dead process's greeting, so it is read anew until one is confirmed.
                theirs, address = store.get("hello").decode().split()
                store.set(f"{theirs}/answer", ours)
                if store.check([f"{theirs}/{ours}/confirmed"]):
                    break
            return _link(dist.PrefixStore(f"{theirs}/{ours}", store), MASTER, _address_towards(address))

    def cancel(self) -> None:
        self._cancelled.set()

    def fate(self) -> None:
        """Only the rank's own agent knows."""

    def release(self) -> None:
        """The process is torchrun's."""


def time_to_join(timeout: float) -> float:
    return max(timeout, _JOIN_SECONDS)


def join_master(rank: int, job: int, timeout: float, generation: int | None = None) -> Link:
    """The side of a rank or, with a `generation`, of its child."""
    if generation is None:
        open_store()
    ours = secrets.token_hex(8)
    with _store_errors():
        store = _pair_store(rank, job, generation, WORKER)
        address = _address_towards(os.environ["MASTER_ADDR"])
        store.set("hello", f"{ours} {address}")
        for _ in _attempts(time_to_join(timeout), threading.Event()):
            if store.check([f"{ours}/answer"]):
                break
        theirs = store.get(f"{ours}/answer").decode()
        store.set(f"{ours}/{theirs}/confirmed", "")
        return _link(dist.PrefixStore(f"{ours}/{theirs}", store), WORKER, address)


def _pair_store(rank: int, job: int, generation: int | None, side: int) -> Any:
    client = _client(os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"]), rank, side)
    child = "" if generation is None else f"/child-{generation}"
    return dist.PrefixStore(f"adadmm/job-{job}/rank-{rank}{child}", client)


@functools.cache
def _client(host: str, port: int, *owner: int) -> Any:
    """A connection for each end of a pair, since a thread that waits on one holds up all others that share it.

    It is kept: torch looks a name up for each new one, which a lossy resolver makes last seconds.
    """
    with answers_within(STORE_SECONDS, port):
        return dist.TCPStore(host, port, is_master=False, timeout=duration(CONNECT_SECONDS))


def _attempts(seconds: float, cancelled: threading.Event) -> Iterator[None]:
    """Paces a loop that looks for the peer. The store's own wait cannot be cancelled, and logs when it expires."""
    start = time.monotonic()
    while (waited := time.monotonic() - start) < seconds:
        yield
        if cancelled.wait(min(0.002 + waited / 20, 0.25)):
            break
    raise LinkError(f"did not join within {waited:.0f} seconds")


@contextlib.contextmanager
def _store_errors() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, OSError) as error:
        raise LinkError(f"could not be reached through torchrun's store ({cause(error)})") from None


def _one_node() -> bool:
    return local_world_size() == world_size()


def _address_towards(host: str) -> str:
    """This node's address on the route to `host`. gloo's default, the host name's address, is often loopback."""
    if _one_node():
        return LOOPBACK
    routes = socket.getaddrinfo(host, os.environ["MASTER_PORT"], type=socket.SOCK_DGRAM)
    family, kind, _, _, destination = min(routes, key=lambda route: route[0] != socket.AF_INET)
    with socket.socket(family, kind) as probe:
        probe.connect(destination)  # picks a route, and sends nothing
        return probe.getsockname()[0]


def _link(store: Any, rank: int, address: str) -> Link:
    if _one_node():
        os.environ.setdefault("NCCL_SOCKET_IFNAME", "lo")
        return Link(store, rank, address)
    return Link(store, rank, address, interface=os.environ.get("GLOO_SOCKET_IFNAME", "").split(",")[0])
