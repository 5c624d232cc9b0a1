"""A message's tensors from GPU to GPU, once its header has announced them by gloo.

NCCL has no tags, kills a receive that stays pending, and is not safe from several threads. So each pair has
its own group, nothing is posted before it is announced, and one thread of each process makes every call.
"""

import contextlib
import math
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from torch_adadmm.transport.wire.codec import Codec
from torch_adadmm.transport.wire.link import Frame, Kind, Lane, Link, LinkError, cause, duration, pack

# The sender posts right after it announces, so a longer wait means that it died in between.
_TRANSFER_SECONDS = 60.0
_SPIN_SECONDS = 0.01
# A group reads these when it is made. With torch's or torchrun's values, a lost peer would end this process too.
_OUTLIVING_THE_PEER = {
    "TORCH_NCCL_ASYNC_ERROR_HANDLING": "2",  # the watchdog only cleans up
    "TORCH_NCCL_DUMP_ON_TIMEOUT": "0",  # nobody polls the store for another process's failure
    "TORCH_NCCL_ENABLE_MONITORING": "0",  # and nobody aborts while the watchdog cleans up
}
_HANGS_UNBLOCKED = (2, 26)  # a release of NCCL


def nccl_group(store: Any, rank: int, device: torch.device, timeout: float) -> Any:
    torch.cuda.set_device(device)
    options: Any = dist.ProcessGroupNCCL.Options()
    options._timeout = duration(timeout)
    if torch.cuda.nccl.version()[:2] != _HANGS_UNBLOCKED:
        options.config.blocking = 0  # a blocking set-up waits for ever if the peer dies meanwhile
        # torch reads this limit once, at the process's first such wait, so it cannot be put back.
        os.environ.setdefault("TORCH_NCCL_NONBLOCKING_TIMEOUT", str(math.ceil(timeout)))
    # The group is bound to no device_id: that would make its set-up eager and serialise the pairs.
    with _environment(_OUTLIVING_THE_PEER):
        return dist.ProcessGroupNCCL(store, rank, 2, options)


@contextlib.contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    """The variables are put back for the groups that a user's script makes later."""
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            del os.environ[name]
        os.environ.update(before)


class Parcel(NamedTuple):
    announcement: bytearray
    payload: torch.Tensor


def wrap(message: Any, codec: Codec, device: torch.device) -> Parcel:
    header, payload = codec.split(message, device)
    return Parcel(pack(Kind.MESSAGE, [header], len(payload)), payload)


class NcclPair:
    """One end of a pair's NCCL group. It must be made, used and closed by one thread."""

    def __init__(
        self, link: Link, codec: Codec, device: torch.device, make_group: Callable[..., Any], timeout: float
    ) -> None:
        self._link = link
        self._codec = codec
        self._device = device
        self._peer = 1 - link.rank
        # A pair's first call waits in the store for the master, which sets up the other pairs one at a time.
        seconds = max(timeout, _TRANSFER_SECONDS)
        link.store.set_timeout(duration(seconds))
        self._group = make_group(dist.PrefixStore("nccl", link.store), link.rank, device, seconds)
        self._sending: tuple[Any, torch.Tensor] | None = None

    def send(self, parcel: Parcel) -> None:
        """Does not wait for the transfer, but a pair's first call blocks until the peer makes its own."""
        with _transfer_errors():
            self._finish_sending()
            self._link.post(Lane.MAIN, parcel.announcement)
            self._sending = self._group.send([parcel.payload], self._peer, 0), parcel.payload

    def receive(self, announcement: Frame) -> Any:
        """The tensors stay on the device."""
        with _transfer_errors():
            self._finish_sending()
            payload = torch.empty(announcement.announced, dtype=torch.uint8, device=self._device)
            _finish(self._group.recv([payload], self._peer, 0))
        return self._codec.join(announcement.body, payload)

    def _finish_sending(self) -> None:
        if self._sending is not None:  # the peer has answered it, so this wait is over at once
            _finish(self._sending[0])
            self._sending = None

    def close(self) -> None:
        # A graceful shutdown would wait for a peer that may be dead.
        with contextlib.suppress(RuntimeError):
            self._group.abort()


def _finish(work: Any) -> None:
    """`wait` sleeps a millisecond between looks, which is longer than most transfers, so those are seen out first."""
    deadline = time.monotonic() + _SPIN_SECONDS
    while not work.is_completed() and time.monotonic() < deadline:
        os.sched_yield()
    work.wait(duration(_TRANSFER_SECONDS))


@contextlib.contextmanager
def _transfer_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise LinkError(f"broke off an NCCL transfer ({cause(error)})") from None
