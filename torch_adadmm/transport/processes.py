"""Workers as processes on this machine, started by the master and linked to it over loopback."""

import os
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace

from torch_adadmm.errors import RunError
from torch_adadmm.transport.base import HandlerFactory
from torch_adadmm.transport.child import ChildPeer, Launch
from torch_adadmm.transport.forkserver import fork, shared_server
from torch_adadmm.transport.hub import Hub, Peer
from torch_adadmm.transport.options import LinkOptions


class ProcessTransport(Hub):
    """One process for each factory. The factories must pickle, by way of modules other than `__main__`."""

    def __init__(self, factories: Sequence[HandlerFactory], options: LinkOptions, preload: Sequence[str] = ()) -> None:
        shared_server(preload)
        if options.backend == "nccl":
            os.environ.setdefault("NCCL_SOCKET_IFNAME", "lo")  # NCCL opens sockets of its own
        self._factories = list(factories)
        self._options = options
        self._preload = list(preload)
        self._folder = tempfile.mkdtemp(prefix="adadmm-")  # only this user can read the addresses in it
        self._launches = [Launch(worker, 0, self._folder) for worker in range(len(factories))]
        super().__init__([self._start(worker) for worker in range(len(factories))], options)

    def replace(self, worker: int) -> bool:
        """The new process gets the working folder and the environment that the first one had."""
        last = self._launches[worker]
        self._launches[worker] = replace(last, generation=last.generation + 1)
        self._reconnect(worker, self._start(worker))
        return True

    def close(self, last_word: str = "") -> None:
        super().close(last_word)
        shutil.rmtree(self._folder, ignore_errors=True)

    def _start(self, worker: int) -> Peer:
        try:
            child = fork(self._preload, self._folder)
        except OSError as error:
            raise RunError(f"Worker {worker} cannot be started: {error}. Use fewer workers, or raise ulimit.") from None
        return ChildPeer(child, self._launches[worker], self._factories[worker], self._options)
