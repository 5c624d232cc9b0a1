"""The master's end of its links: a thread for each worker, and one queue that they all feed."""

import atexit
import contextlib
import queue
import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

from torch_adadmm.transport.base import Lost, Transport
from torch_adadmm.transport.wire.codec import MalformedMessage
from torch_adadmm.transport.wire.link import (
    CONNECT_SECONDS,
    LONGEST_WAIT,
    Frame,
    Kind,
    Lane,
    Link,
    LinkError,
    Silence,
    pack,
)
from torch_adadmm.transport.wire.nccl import NcclPair, Parcel, wrap
from torch_adadmm.transport.wire.options import LinkOptions
from torch_adadmm.transport.wire.service import describe

_STOP_SECONDS = 2.0
LOCAL = -1  # in place of a worker's number, for a reply from this process


class Peer(Protocol):
    """How the master reaches one worker, and what it can do about the worker's process."""

    patience: float  # how long close() waits for a worker that has yet to connect, to tell it to stop

    def connect(self) -> Link:
        """Blocks until the worker is there. Raises LinkError if it does not come."""

    def cancel(self) -> None:
        """Makes `connect` give up soon, and ends the process if it is ours. Called from another thread."""

    def fate(self) -> str | None:
        """Why the worker's connection closed, if that can be known."""

    def release(self) -> None:
        """Ends the process if it is ours, and frees what was held for it."""


class Hub(Transport):
    """A transport over the given peers. One thread calls `send`, `receive`, `replace` and `close`."""

    def __init__(self, peers: Sequence[Peer], options: LinkOptions) -> None:
        self.workers = len(peers)
        self._options = options
        self._events: queue.SimpleQueue[tuple[_Line | None, Any]] = queue.SimpleQueue()
        self._lines = [self._line(worker, peer) for worker, peer in enumerate(peers)]
        self._retired: list[_Line] = []  # replaced, with a thread that may still run
        atexit.register(self.close)  # a thread that is still inside gloo when Python exits aborts the process

    def send(self, worker: int, message: Any) -> None:
        self._lines[worker].send(message)

    def receive(self, timeout: float) -> list[tuple[int, Any]]:
        deadline = self.now() + min(timeout, LONGEST_WAIT)
        replies: list[tuple[int, Any]] = []
        while not (replies and self._events.empty()):
            try:
                line, event = self._events.get(timeout=max(0.0, deadline - self.now()))
            except queue.Empty:
                break
            replies += [(line.worker, reply) for reply in line.deliver(event)] if line else [(LOCAL, event)]
        return replies

    def post_local(self, reply: Any) -> None:
        """Any thread may add a reply of its own to those that `receive` waits for."""
        self._events.put((None, reply))

    def use_backend(self, backend: str) -> None:
        """For the messages from now on. None may be unanswered."""
        self._options = replace(self._options, backend=backend)
        for line in self._lines:
            line.options = self._options_for(line.worker)

    def replace(self, worker: int) -> bool:
        """Only a subclass that starts its own processes can."""
        return False

    def _reconnect(self, worker: int, peer: Peer) -> None:
        """Gives the worker a new peer. The old line's thread clears up after it, and its events are dropped."""
        old = self._lines[worker]
        old.stop()
        old.close_pair()
        old.cut()
        self._retired = [line for line in (*self._retired, old) if line.thread.is_alive()]
        self._lines[worker] = self._line(worker, peer)

    def _line(self, worker: int, peer: Peer) -> "_Line":
        return _Line(worker, peer, self._options_for(worker), self._events)

    def _options_for(self, worker: int) -> LinkOptions:
        return self._options

    def now(self) -> float:
        return time.perf_counter()

    def close(self, last_word: str = "") -> None:
        """Each worker's Service gets the `last_word`, even while it is busy."""
        start = self.now()
        for line in self._lines:
            line.stop(last_word)
        for line in self._lines:
            line.settled.wait(max(0.0, start + line.peer.patience - self.now()))
        deadline = self.now() + _STOP_SECONDS
        for line in self._lines:
            line.thread.join(max(0.0, deadline - self.now()) if line.peer.patience else 0.0)
            line.cut()
        deadline = self.now() + CONNECT_SECONDS + _STOP_SECONDS
        for line in (*self._lines, *self._retired):
            line.thread.join(max(0.0, deadline - self.now()))
            line.close_pair()
        atexit.unregister(self.close)


class _Line:
    """One worker's process for as long as it lives. A new process for the same worker takes a new line."""

    def __init__(self, worker: int, peer: Peer, options: LinkOptions, events: queue.SimpleQueue) -> None:
        self.worker = worker
        self.peer = peer
        self.settled = threading.Event()  # connected, or never will be
        self.options = options
        self._events = events
        self._lock = threading.Lock()  # guards the four below
        self._link: Link | None = None
        self._ready = False
        self._stopping: bytearray | None = None  # the frame that says so
        self._unsent: bytearray | Parcel | None = None
        self._awaited = False  # a message is out, and its reply has not reached the queue
        self._lost = False  # the caller has been told
        self._pair: NcclPair | None = None
        self.thread = threading.Thread(target=self._run, name=f"adadmm-worker-{worker}", daemon=True)
        self.thread.start()

    # On the caller's thread.

    def send(self, message: Any) -> None:
        if self._lost or self._stopping:
            return
        if self._awaited:
            raise RuntimeError(f"Worker {self.worker} has not answered its last message.")
        packed: bytearray | Parcel
        if self.options.goes_by_nccl(message):
            packed = wrap(message, self.options.codec, self.options.payload_device(None))
        else:
            link, parts = self._link, self.options.codec.parts(message)
            packed = pack(Kind.MESSAGE, parts) if link is None else link.pack_message(parts)
        self._awaited = True
        self._unsent = packed
        self._flush()

    def deliver(self, event: Any) -> list[Any]:
        """The reply that an event from the queue amounts to, if any. Frames are NCCL's, which needs this thread."""
        if self._lost or self._stopping:
            return []
        if isinstance(event, Frame):
            if event.kind is Kind.READY:
                self._flush()
                return []
            try:
                event = self._nccl().receive(event)
            except (LinkError, MalformedMessage) as error:
                event = _lost(error)
        if isinstance(event, Lost):
            self._lost = True
            self.stop()
            self.close_pair()
        return [event]

    def stop(self, last_word: str = "") -> None:
        with self._lock, contextlib.suppress(LinkError):
            if not self._stopping:
                self._stopping = pack(Kind.STOP, [last_word.encode(errors="replace")])
                if self._link is not None:
                    self._link.post(Lane.CONTROL, self._stopping)

    def cut(self) -> None:
        self.peer.cancel()
        if (link := self._link) is not None:
            link.hang_up()

    def close_pair(self) -> None:
        if self._pair is not None:
            self._pair.close()
            self._pair = None

    def _nccl(self) -> NcclPair:
        if self._pair is None:
            if (link := self._link) is None:
                raise LinkError("closed its connection")
            options = self.options
            device = options.payload_device(None)
            self._pair = NcclPair(link, options.codec, device, options.payload_group, options.timeout)
        return self._pair

    def _flush(self) -> None:
        """Sends the waiting message, unless the worker is still starting. Under gloo, either thread may call it."""
        with self._lock:
            if not self._ready or self._link is None or self._unsent is None:
                return
            link, packed, self._unsent = self._link, self._unsent, None
        if not isinstance(packed, Parcel):
            with contextlib.suppress(LinkError):  # the line's thread meets the same error, and reports it
                link.post(Lane.MAIN, packed)
            return
        try:
            self._nccl().send(packed)
        except LinkError as error:
            self._events.put((self, _lost(error)))

    # On the line's own thread.

    def _run(self) -> None:
        try:
            self._connect()
            self._read()
        except Exception as error:
            if not self._stopping:
                closed = isinstance(error, LinkError) and not isinstance(error, Silence)
                fate = self.peer.fate() if closed else None
                self._events.put((self, Lost(f"it {fate}") if fate else _lost(error)))
        finally:
            self.settled.set()
            with self._lock:
                link, self._link = self._link, None
            if link is not None:
                link.hang_up()
            self.peer.release()

    def _connect(self) -> None:
        link = self.peer.connect()
        with self._lock:
            self._link = link
            if self._stopping:
                link.post(Lane.CONTROL, self._stopping)
        self.settled.set()

    def _read(self) -> None:
        """Ends with LinkError, at the latest when the worker answers a stop by hanging up."""
        link, timeout = self._link, self.options.timeout
        assert link is not None
        beat = partial(link.send, Lane.CONTROL, pack(Kind.BEAT), timeout)
        while True:
            frame = link.receive(Lane.MAIN, timeout, beat)  # the worker's beats wait behind a long reply
            if frame.kind is Kind.MESSAGE and self._awaited:
                by_nccl = frame.announced and self.options.backend == "nccl"
                reply = frame if by_nccl else self.options.codec.decode(frame.body)
                self._awaited = False
                self._events.put((self, reply))
            elif frame.kind is Kind.BEAT:
                beat()
            elif frame.kind is Kind.READY:
                with self._lock:
                    self._ready = True
                if self.options.backend != "nccl":
                    self._flush()
                else:
                    self._events.put((self, frame))
            elif frame.kind is Kind.FAILED:
                self._events.put((self, Lost(f"it {str(frame.body, errors='replace')}")))
            else:
                raise MalformedMessage(f"nothing asked for a {frame.kind.name} frame")


def _lost(error: Exception) -> Lost:
    if isinstance(error, LinkError):
        return Lost(f"it {error}")
    if isinstance(error, MalformedMessage):
        return Lost(f"it sent a malformed message: {error}")
    return Lost(f"its link failed with {describe(error)}")
