"""Workers as processes on this machine, started by the master and linked to it over loopback.

Importing this module does not import torch, so that `warm_up` can run before the caller's own imports.
"""

from __future__ import annotations

import atexit
import os
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torch_adadmm.errors import RunError
from torch_adadmm.transport.base import HandlerFactory
from torch_adadmm.transport.forkserver import fork, shared_server
from torch_adadmm.transport.options import LinkOptions

if TYPE_CHECKING:
    from torch_adadmm.transport.hub import Peer


def warm_up(preload: Sequence[str] = ()) -> None:
    """Starts the fork server and returns at once, so that it imports torch and `preload` while the caller works."""
    shared_server(preload)


class ProcessTransport:
    """One process for each factory. The factories must pickle, by way of modules other than `__main__`."""

    def __init__(self, factories: Sequence[HandlerFactory], options: LinkOptions, preload: Sequence[str] = ()) -> None:
        warm_up(preload)
        from torch_adadmm.transport.child import Launch
        from torch_adadmm.transport.hub import Hub

        if options.backend == "nccl":
            os.environ.setdefault("NCCL_SOCKET_IFNAME", "lo")  # NCCL opens sockets of its own
        self.workers = len(factories)
        self._factories = list(factories)
        self._options = options
        self._preload = list(preload)
        self._folder = tempfile.mkdtemp(prefix="adadmm-")  # only this user can read the addresses in it
        self._launches = [Launch(worker, 0, self._folder) for worker in range(self.workers)]
        self._hub = Hub([self._start(worker) for worker in range(self.workers)], options)
        atexit.register(self.close)

    def send(self, worker: int, message: Any) -> None:
        self._hub.send(worker, message)

    def receive(self, timeout: float) -> list[tuple[int, Any]]:
        return self._hub.receive(timeout)

    def replace(self, worker: int) -> bool:
        """The new process gets the working folder and the environment that the first one had."""
        last = self._launches[worker]
        self._launches[worker] = replace(last, generation=last.generation + 1)
        self._hub.replace(worker, self._start(worker))
        return True

    def now(self) -> float:
        return self._hub.now()

    def close(self) -> None:
        self._hub.close()
        shutil.rmtree(self._folder, ignore_errors=True)
        atexit.unregister(self.close)

    def _start(self, worker: int) -> Peer:
        from torch_adadmm.transport.child import ChildPeer

        try:
            child = fork(self._preload, self._folder)
        except OSError as error:
            raise RunError(f"Worker {worker} cannot be started: {error}. Use fewer workers, or raise ulimit.") from None
        return ChildPeer(child, self._launches[worker], self._factories[worker], self._options)
