"""A worker process that the master starts itself: both sides of its launch."""

import contextlib
import os
import pickle
import signal
import socket
import sys
from dataclasses import dataclass, field
from pathlib import Path

import torch.distributed as dist

from torch_adadmm.errors import RunError
from torch_adadmm.transport.base import Clock, Handler, HandlerFactory
from torch_adadmm.transport.forkserver import Child
from torch_adadmm.transport.handover import Pickled
from torch_adadmm.transport.link import LONGEST_WAIT, LOOPBACK, MASTER, WORKER, Link, LinkError, Silence
from torch_adadmm.transport.options import LinkOptions
from torch_adadmm.transport.service import Service
from torch_adadmm.transport.spool import Spool
from torch_adadmm.transport.system import keep_freed_memory, stop_preempting

_START_SECONDS = 120.0  # the least that a start is given, since the server may have torch still to import
_EXIT_SECONDS = 2.0


@dataclass(frozen=True)
class Launch:
    """A worker's place in the run, and the state of the master that may have changed since the server started."""

    worker: int
    generation: int  # counts the processes that this worker has had
    folder: str
    path: list[str] = field(default_factory=lambda: list(sys.path))
    directory: Path = field(default_factory=Path.cwd)
    environment: dict[str, str] = field(default_factory=lambda: dict(os.environ))

    def link(self, rank: int, spool: Spool | None) -> Link:
        store = dist.FileStore(str(Path(self.folder, f"worker-{self.worker}")), -1)
        return Link(dist.PrefixStore(f"generation-{self.generation}", store), rank, LOOPBACK, spool=spool)


class ChildPeer:
    """The master's side."""

    patience = 0.0  # a child needs no telling: it is killed

    def __init__(self, child: Child, launch: Launch, factory: HandlerFactory, options: LinkOptions) -> None:
        self._child = child
        self._launch = launch
        self._factory = factory
        self._options = options
        self._spool: Spool | None = None
        self._forked = False
        self._connecting = False
        self._cancelled = False

    def connect(self) -> Link:
        channel = self._child.channel
        seconds = min(max(self._options.timeout, _START_SECONDS), LONGEST_WAIT)
        # Pickles cross only this socket pair, from the master to its own child.
        orders = [Pickled.of(value) for value in (self._launch, self._options, self._factory)]
        try:
            channel.settimeout(seconds)
            self._expect_byte()
            self._forked = True
            for order in orders:
                order.send(channel)
            # Nothing interrupts gloo while it connects, so it starts only once the child is about to.
            self._expect_byte()
        except TimeoutError:
            raise Silence(f"did not start within {seconds:g} seconds") from None
        except OSError:
            raise LinkError("ended before it could start") from None
        self._connecting = True
        try:
            if self._cancelled:
                raise LinkError("was cancelled")
            self._spool = Spool.create()
            socket.send_fds(channel, [b"."], [self._spool.descriptor] if self._spool else [])
            return self._launch.link(MASTER, self._spool)
        finally:
            self._connecting = False
            if self._cancelled:
                self._child.kill()

    def cancel(self) -> None:
        self._cancelled = True
        # Killing the child now would leave gloo to wait out its timeout, so `connect` does it afterwards.
        if not self._connecting:
            self._child.kill()

    def fate(self) -> str | None:
        code = self._child.wait(_EXIT_SECONDS)
        if code is None:
            return None
        if code >= 0:
            return f"exited with code {code}"
        names = {member.value: member.name for member in signal.Signals}
        return f"was killed by {names.get(-code, f'signal {-code}')}"

    def release(self) -> None:
        self._child.kill()
        if self._forked:
            self._child.wait(_EXIT_SECONDS)
        self._child.close()
        if self._spool is not None:
            self._spool.close()

    def _expect_byte(self) -> None:
        if not self._child.channel.recv(1):
            raise ConnectionResetError


def main(channel: socket.socket) -> None:
    """The child's side."""
    stop_preempting()  # or the first worker to get its message would hold up the master's sends to the others
    keep_freed_memory()
    channel.settimeout(_START_SECONDS)
    try:
        channel.sendall(b".")
        with channel.makefile("rb") as stream:
            launch = Pickled.read(stream).value()
            pickled_options, unread = Pickled.read(stream), [Pickled.read(stream)]
        sys.path[:] = launch.path
        os.chdir(launch.directory)
        os.environ.clear()
        os.environ.update(launch.environment)
        options = pickled_options.value()
        channel.sendall(b".")
        go_ahead, descriptors, _, _ = socket.recv_fds(channel, 1, 1)
        if not go_ahead:
            return
        link = launch.link(WORKER, Spool(descriptors[0]) if descriptors else None)
    except (ConnectionError, EOFError, pickle.UnpicklingError, LinkError):
        sys.exit(1)  # the master has closed or died, or will report this itself

    def factory(clock: Clock) -> Handler:
        # Unpickled once the link is up, so that a slow import is not silence and a failed one reaches the master.
        # Popped, so that rows which the handler converts and lets go are freed.
        return unread.pop().value()(clock)

    with contextlib.suppress(RunError):
        Service(link, launch.worker, options, on_end=lambda: os._exit(0)).run(factory)
