"""Frames between the master and one worker, on a gloo group that the two have to themselves."""

import contextlib
import os
import re
import socket
import struct
import time
from collections.abc import Callable, Sequence
from datetime import timedelta
from enum import IntEnum
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from torch_adadmm.transport.system import new_threads_do_not_preempt
from torch_adadmm.transport.wire.spool import Spool

MASTER, WORKER = 0, 1  # the ranks within a pair
LOOPBACK = "127.0.0.1"

# gloo aborts a receiver whose buffer is too small, but takes a message that is shorter than the buffer.
# So every frame starts with one send of at most FIRST_BYTES, and its prefix says how much more follows.
# That goes in pieces of the same size, and a timeout is for each, so that a slow link does not pass for a dead one.
FIRST_BYTES = 1 << 18
LONGEST_WAIT = 365 * 86400.0  # seconds; gloo's clock overflows on far longer ones
_PREFIX = struct.Struct("<4sIQQ")  # magic, kind, bytes in the body, bytes that travel by NCCL or the spool
_MAGIC = b"ADM1"
_MAX_BYTES = 1 << 36
_WINDOW_SECONDS = 0.05  # of pieces that are asked for at once. Beats queue behind no more than those.
# Both ends start to connect at the same moment, and nothing can interrupt them once they have.
CONNECT_SECONDS = 10.0


class Kind(IntEnum):
    MESSAGE = 1
    READY = 2  # the worker has built its handler
    FAILED = 3  # the worker's handler raised; the body says what
    BEAT = 4
    STOP = 5
    SPOOLED = 6  # a MESSAGE whose body waits in the spool


class Lane(IntEnum):
    """A gloo tag, with one receiving thread at each end. The next tag carries the rest of long frames."""

    MAIN = 0
    CONTROL = 2  # to the worker, who listens here even while its handler runs
    UNUSED = 4


class Frame(NamedTuple):
    kind: Kind
    body: memoryview
    announced: int  # bytes that follow by NCCL


class LinkError(Exception):
    """The link is of no more use. The text completes a sentence about the peer."""


class Silence(LinkError):
    """The peer did not answer in time."""


def pack(kind: Kind, parts: Sequence[bytes | memoryview] = (), announced: int = 0) -> bytearray:
    return bytearray().join([_PREFIX.pack(_MAGIC, kind, sum(map(len, parts)), announced), *parts])


def duration(seconds: float) -> timedelta:
    # torch counts whole milliseconds, and reads 0 as "the default".
    return timedelta(seconds=min(max(seconds, 0.001), LONGEST_WAIT))


class Link:
    """One end of a pair. Any thread may send. A wait that expires closes the link for both ends."""

    def __init__(self, store: Any, rank: int, address: str, interface: str = "", spool: Spool | None = None) -> None:
        """Meets the peer through `store`, listening on `interface` if one is named and else on `address`."""
        self.store = store
        self.rank = rank
        self._peer = 1 - rank
        self._spool = spool
        self._inboxes: dict[Lane, tuple[memoryview, torch.Tensor]] = {}
        self._posted: dict[Lane, list[Any]] = {}
        try:
            # The device's thread spins while a sender holds the pair's lock. If it took that sender's core,
            # it would spin for a whole time slice: milliseconds a message.
            with new_threads_do_not_preempt():
                self._group = _gloo_pair(dist.PrefixStore("gloo", store), rank, address, interface)
        except RuntimeError as error:
            raise LinkError(f"could not be reached ({cause(error)})") from None

    def pack_message(self, parts: Sequence[bytes | memoryview]) -> bytearray:
        """The frame to post next. A long message goes into the spool, if there is one, and the frame announces it."""
        size = sum(map(len, parts))
        if _PREFIX.size + size > FIRST_BYTES and self._spool is not None and self._spool.write(parts):
            return pack(Kind.SPOOLED, announced=size)
        return pack(Kind.MESSAGE, parts)

    def post(self, lane: Lane, frame: bytearray) -> None:
        """Starts a send and returns. The peer must have received what was posted on this lane before."""
        # gloo drops a send whose handle is freed.
        self._posted[lane] = self._start(lane, frame)

    def send(self, lane: Lane, frame: bytearray, timeout: float) -> None:
        for work in self._start(lane, frame):
            self._wait(work, timeout)

    def receive(self, lane: Lane, timeout: float, meanwhile: Callable[[], None] = lambda: None) -> Frame:
        """`meanwhile` is called several times in each `timeout` for which a long frame keeps arriving."""
        if lane not in self._inboxes:
            buffer = bytearray(FIRST_BYTES)
            self._inboxes[lane] = memoryview(buffer), torch.frombuffer(buffer, dtype=torch.uint8)
        inbox, tensor = self._inboxes[lane]
        inbox[: len(_MAGIC)] = bytes(len(_MAGIC))  # or a runt would pass for the frame before it
        self._wait(self._call("recv", tensor, lane), timeout)
        magic, kind, size, announced = _PREFIX.unpack_from(inbox)
        if magic != _MAGIC or not Kind.MESSAGE <= kind <= Kind.SPOOLED or max(size, announced) > _MAX_BYTES:
            raise LinkError("sent a malformed frame")
        if kind == Kind.SPOOLED:
            body = _blank(announced)
            if size or self._spool is None or not self._spool.read_into(body):
                raise LinkError("announced a message that is not in the spool")
            return Frame(Kind.MESSAGE, body, 0)
        first = inbox[_PREFIX.size : _PREFIX.size + size]
        if len(first) == size:
            return Frame(Kind(kind), memoryview(bytearray(first)), announced)
        body = memoryview(bytearray(size))  # zeroed, since gloo does not say if less came
        body[: len(first)] = first
        rest = torch.frombuffer(body, dtype=torch.uint8, offset=len(first))
        self._receive_pieces(rest.split(FIRST_BYTES), lane + 1, timeout, meanwhile)
        return Frame(Kind(kind), body, announced)

    def _receive_pieces(
        self, pieces: Sequence[torch.Tensor], tag: int, timeout: float, meanwhile: Callable[[], None]
    ) -> None:
        """gloo sends a piece only once it is asked for. The window grows as far as the link is quick."""
        window, due = 1, time.monotonic() + timeout / 10
        while pieces:
            start, asked, pieces = time.monotonic(), pieces[:window], pieces[window:]
            for work in [self._call("recv", piece, tag) for piece in asked]:
                self._wait(work, timeout)
            if (now := time.monotonic()) > due:
                meanwhile()
                due = now + timeout / 10
            window = 2 * window if now - start < _WINDOW_SECONDS else max(1, window // 2)

    def hang_up(self) -> None:
        """Closes the connection and wakes every thread that waits on it, at both ends."""
        # Neither abort() nor destroying the group wakes a blocked thread, but a wait that expires does.
        with contextlib.suppress(LinkError):
            self._wait(self._call("recv", torch.empty(1, dtype=torch.uint8), Lane.UNUSED), 0.001)

    def _start(self, lane: Lane, frame: bytearray) -> list[Any]:
        data = torch.frombuffer(frame, dtype=torch.uint8)
        if len(frame) <= FIRST_BYTES:
            return [self._call("send", data, lane)]
        return [self._call("send", piece, lane + bool(at)) for at, piece in enumerate(data.split(FIRST_BYTES))]

    def _call(self, operation: str, tensor: torch.Tensor, tag: int) -> Any:
        try:
            return getattr(self._group, operation)([tensor], self._peer, tag)
        except RuntimeError as error:
            raise LinkError(f"closed its connection ({cause(error)})") from None

    def _wait(self, work: Any, timeout: float) -> None:
        start = time.monotonic()
        try:
            work.wait(duration(timeout))
        except RuntimeError as error:
            if time.monotonic() - start >= timeout - 0.001:
                raise Silence(f"was silent for {timeout:g} seconds") from None
            raise LinkError(f"closed its connection ({cause(error)})") from None


def _gloo_pair(store: Any, rank: int, address: str, interface: str) -> Any:
    """Only private options name the address. Without them, gloo takes an interface from the environment."""
    gloo: Any = dist.ProcessGroupGloo
    try:
        options = gloo._Options()
        options._devices = [gloo.create_device(**({"interface": interface} if interface else {"hostname": address}))]
        options._threads = 1  # they serve collectives only
        options._timeout = duration(CONNECT_SECONDS)
    except AttributeError:
        if address.startswith("127."):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))  # the first is loopback
        return gloo(store, rank, 2, duration(CONNECT_SECONDS))
    return gloo(store, rank, 2, options)


def _blank(size: int) -> memoryview:
    """Not zeroed, which would be one more pass, and with the interpreter's lock held."""
    return torch.empty(size, dtype=torch.uint8).numpy().data


def cause(error: Exception) -> str:
    """The first sentence of an error from torch, without its place in the C++ source."""
    return re.sub(r"^\[.*?\] *", "", str(error)).split("\n")[0].split(". ")[0]
