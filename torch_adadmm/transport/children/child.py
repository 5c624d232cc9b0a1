"""A worker process that the master starts itself: both sides of its launch."""

import contextlib
import itertools
import os
import pickle
import socket
import sys
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch.distributed as dist

from torch_adadmm.errors import RunError
from torch_adadmm.transport.base import Clock, Handler, HandlerFactory
from torch_adadmm.transport.children.forkserver import Child
from torch_adadmm.transport.children.handover import Pickled
from torch_adadmm.transport.system import keep_freed_memory, stop_preempting
from torch_adadmm.transport.wire.link import LONGEST_WAIT, LOOPBACK, MASTER, WORKER, Link, LinkError, Silence
from torch_adadmm.transport.wire.options import LinkOptions
from torch_adadmm.transport.wire.service import Service
from torch_adadmm.transport.wire.spool import Spool

FORK_SECONDS = 120.0  # the least that the server is given, since it may have torch still to import
_START_SECONDS = 5.0  # the least that a child is given to connect, since it sends no beats until it has
_EXIT_SECONDS = 2.0
_LOOK_SECONDS = 0.002
# Of two ends, gloo lets the one with the higher address dial, and nothing can interrupt the other's wait for the call.
# So the master dials: a dead child refuses at once. Only Linux has more than one loopback address from the start.
_ADDRESSES = {MASTER: "127.0.0.2" if sys.platform == "linux" else LOOPBACK, WORKER: LOOPBACK}


@dataclass(frozen=True)
class Surroundings:
    """The state of the process that asks for a child, which may have changed since the server started."""

    path: list[str] = field(default_factory=lambda: list(sys.path))
    directory: Path = field(default_factory=Path.cwd)
    environment: dict[str, str] = field(default_factory=lambda: dict(os.environ))

    def adopt(self) -> None:
        sys.path[:] = self.path
        os.chdir(self.directory)
        os.environ.clear()
        os.environ.update(self.environment)


@dataclass(frozen=True)
class Launch:
    """A worker's place in the run."""

    worker: int
    generation: int  # counts the processes that this worker has had
    folder: str
    surroundings: Surroundings = field(default_factory=Surroundings)

    @property
    def store_file(self) -> Path:
        return Path(self.folder, f"worker-{self.worker}-{self.generation}")

    def open_store(self) -> Any:
        return dist.FileStore(str(self.store_file), -1)

    def link(self, channel: socket.socket, options: LinkOptions) -> Link:
        """Called in the child."""
        channel.sendall(b".")
        go_ahead, descriptors, _, _ = socket.recv_fds(channel, 1, 1)
        if not go_ahead:
            raise EOFError
        return Link(self.open_store(), WORKER, _ADDRESSES[WORKER], spool=Spool(descriptors[0]) if descriptors else None)


class ChildPeer:
    """The master's side."""

    patience = 0.0  # a child needs no telling: it is killed

    def __init__(self, child: Child, launch: Launch, factory: HandlerFactory, options: LinkOptions) -> None:
        self._child = child
        self._launch = launch
        self._factory = factory
        self._options = options
        self._store: Any = None
        self._spool: Spool | None = None
        self._forked = False
        self._overdue = False
        self._holds = itertools.count(1, -1)  # that are left after each `let_go`

    def connect(self) -> Link:
        # Pickles cross only this socket pair, from the master to its own child.
        orders = [Pickled.of(value) for value in (self._launch, self._options, self._factory)]
        # Opening and freeing a store take the file's lock, so they are done while the child cannot be holding it.
        self._store = self._launch.open_store()
        self._await_fork()
        # A stopped child may hold that lock, and then only killing it wakes this thread.
        seconds = self._allowance(_START_SECONDS)
        alarm = threading.Timer(seconds, self._give_up)
        alarm.daemon = True
        alarm.start()
        try:
            return self._meet(orders)
        except (OSError, LinkError) as error:
            if self._overdue or isinstance(error, TimeoutError):
                raise Silence(f"did not start within {seconds:g} seconds") from None
            if isinstance(error, LinkError):
                raise
            raise LinkError("ended before it could start") from None
        finally:
            alarm.cancel()

    def cancel(self) -> None:
        self._child.kill()

    def fate(self) -> str | None:
        return self._child.fate(_EXIT_SECONDS)

    def release(self) -> None:
        self._child.kill()
        if self._forked:
            self._child.wait(_EXIT_SECONDS)
        self._child.close()
        if self._spool is not None:
            self._spool.close()
        self._store = None
        self.let_go()

    def let_go(self) -> None:
        """Called once the process is released, and once its NCCL group is aborted. The later call removes the store.

        A group polls the store's file until then, and would retry a missing one for minutes.
        """
        if next(self._holds) == 0:
            self._launch.store_file.unlink(missing_ok=True)

    def _allowance(self, least: float) -> float:
        return min(max(self._options.timeout, least), LONGEST_WAIT)

    def _await_fork(self) -> None:
        seconds = self._allowance(FORK_SECONDS)
        try:
            self._child.channel.settimeout(seconds)
            self._expect_byte()
        except TimeoutError:
            raise Silence(f"did not start within {seconds:g} seconds") from None
        except OSError:
            raise LinkError("ended before it could start") from None
        self._forked = True

    def _meet(self, orders: list[Pickled]) -> Link:
        channel, keys = self._child.channel, self._store.num_keys()
        for order in orders:
            order.send(channel)
        self._expect_byte()
        self._spool = Spool.create()
        socket.send_fds(channel, [b"."], [self._spool.descriptor] if self._spool else [])
        # Nothing interrupts gloo while it waits for an address, so it starts only once the child's is in the store.
        channel.settimeout(_LOOK_SECONDS)
        while self._store.num_keys() == keys:
            with contextlib.suppress(TimeoutError):
                self._expect_byte()  # none comes, but this notices the child's end
        return Link(self._store, MASTER, _ADDRESSES[MASTER], spool=self._spool)

    def _give_up(self) -> None:
        self._overdue = True
        self._child.kill()

    def _expect_byte(self) -> None:
        if not self._child.channel.recv(1):
            raise ConnectionResetError


def main(channel: socket.socket) -> None:
    """The child's side."""
    stop_preempting()  # or the first worker to get its message would hold up the master's sends to the others
    keep_freed_memory()
    channel.settimeout(FORK_SECONDS)
    try:
        with channel.makefile("rb") as stream:
            launch = Pickled.read(stream).value()
            pickled_options, unread = Pickled.read(stream), [Pickled.read(stream)]
        launch.surroundings.adopt()
        options = pickled_options.value()
        link = launch.link(channel, options)
    except (ConnectionError, EOFError, pickle.UnpicklingError, LinkError):
        sys.exit(1)  # the master has closed or died, or will report this itself

    def factory(clock: Clock) -> Handler:
        # Unpickled once the link is up, so that a slow import is not silence and a failed one reaches the master.
        # Popped, so that rows which the handler converts and lets go are freed.
        return unread.pop().value()(clock)

    with contextlib.suppress(RunError):
        Service(link, launch.worker, options, on_end=lambda: os._exit(0)).run(factory)
