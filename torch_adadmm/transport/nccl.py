"""A message's tensors from GPU to GPU, once its header has announced them by gloo.

NCCL has no tags, kills a receive that stays pending, and is not safe from several threads. So each pair has
its own group, nothing is posted before it is announced, and one thread of each process makes every call.
"""

import contextlib
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from torch_adadmm.transport.codec import Codec
from torch_adadmm.transport.link import Frame, Kind, Lane, Link, LinkError, cause, duration, pack

# The sender posts right after it announces, so a longer wait means that it died in between.
_TRANSFER_SECONDS = 60.0


def nccl_group(store: Any, rank: int, device: torch.device, timeout: float) -> Any:
    # By default the watchdog answers a lost peer by ending this process too.
    os.environ.setdefault("TORCH_NCCL_ASYNC_ERROR_HANDLING", "2")
    torch.cuda.set_device(device)
    options: Any = dist.ProcessGroupNCCL.Options()
    options._timeout = duration(max(timeout, _TRANSFER_SECONDS))
    # The group is bound to no device_id: that would make its set-up eager and serialise the pairs.
    return dist.ProcessGroupNCCL(store, rank, 2, options)


class Parcel(NamedTuple):
    announcement: bytearray
    payload: torch.Tensor


def wrap(message: Any, codec: Codec, device: torch.device) -> Parcel:
    header, payload = codec.split(message, device)
    return Parcel(pack(Kind.MESSAGE, [header], len(payload)), payload)


class NcclPair:
    """One end of a pair's NCCL group. It must be made, used and closed by one thread."""

    def __init__(self, link: Link, codec: Codec, device: torch.device, make_group: Callable[..., Any]) -> None:
        self._link = link
        self._codec = codec
        self._device = device
        self._peer = 1 - link.rank
        self._group = make_group(dist.PrefixStore("nccl", link.store), link.rank, device)
        self._sending: tuple[Any, torch.Tensor] | None = None

    def send(self, parcel: Parcel) -> None:
        """Does not wait for the transfer, but a pair's first call blocks until the peer makes its own."""
        self._link.post(Lane.MAIN, parcel.announcement)
        if len(parcel.payload):
            try:
                self._sending = self._group.send([parcel.payload], self._peer, 0), parcel.payload
            except RuntimeError as error:
                raise LinkError(f"broke off an NCCL transfer ({cause(error)})") from None

    def receive(self, announcement: Frame) -> Any:
        try:
            if self._sending is not None:  # the peer has answered it, so this wait is over at once
                self._sending[0].wait(duration(_TRANSFER_SECONDS))
                self._sending = None
            payload = torch.empty(announcement.announced, dtype=torch.uint8, device=self._device)
            if announcement.announced:
                self._group.recv([payload], self._peer, 0).wait(duration(_TRANSFER_SECONDS))
        except RuntimeError as error:
            raise LinkError(f"broke off an NCCL transfer ({cause(error)})") from None
        return self._codec.join(announcement.body, payload)

    def close(self) -> None:
        # A graceful shutdown would wait for a peer that may be dead.
        with contextlib.suppress(RuntimeError):
            self._group.abort()
