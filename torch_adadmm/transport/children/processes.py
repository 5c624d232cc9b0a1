"""Workers as processes on this machine, started by the master and linked to it over loopback."""

import os
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace

from torch_adadmm.errors import RunError
from torch_adadmm.transport.base import HandlerFactory
from torch_adadmm.transport.children.child import ChildPeer, Launch
from torch_adadmm.transport.children.forkserver import fork, shared_server
from torch_adadmm.transport.wire.hub import Hub
from torch_adadmm.transport.wire.options import LinkOptions


class Children:
    """Starts a process for a factory, anew each time that it is asked."""

    def __init__(self, factories: Sequence[HandlerFactory], options: LinkOptions, preload: Sequence[str]) -> None:
        shared_server(preload)
        if options.backend == "nccl":
            os.environ.setdefault("NCCL_SOCKET_IFNAME", "lo")  # NCCL opens sockets of its own
        self.options = options
        self._factories = list(factories)
        self._preload = list(preload)
        self._folder = tempfile.mkdtemp(prefix="adadmm-")  # only this user can read the addresses in it
        self._launches = [Launch(worker, 0, self._folder) for worker in range(len(factories))]

    def start(self, worker: int) -> ChildPeer:
        """Every process gets the working folder and the environment that the first one had."""
        launch = self._launches[worker]
        self._launches[worker] = replace(launch, generation=launch.generation + 1)
        try:
            child = fork(self._preload, self._folder)
        except OSError as error:
            raise RunError(f"Worker {worker} cannot be started: {error}. Use fewer workers, or raise ulimit.") from None
        return ChildPeer(child, launch, self._factories[worker], self.options)

    def close(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


class ProcessTransport(Hub):
    """One process for each factory. The factories must pickle, by way of modules other than `__main__`."""

    def __init__(self, factories: Sequence[HandlerFactory], options: LinkOptions, preload: Sequence[str] = ()) -> None:
        self._children = Children(factories, options, preload)
        self._peers = [self._children.start(worker) for worker in range(len(factories))]
        super().__init__(self._peers, options)

    def replace(self, worker: int) -> bool:
        old, self._peers[worker] = self._peers[worker], self._children.start(worker)
        self._reconnect(worker, self._peers[worker])
        old.let_go()
        return True

    def close(self, last_word: str = "") -> None:
        super().close(last_word)
        self._children.close()
