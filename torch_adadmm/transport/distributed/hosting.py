"""Rank 0's transport in a script: worker 0 is a thread beside the master, and worker i is rank i."""

from typing import Any

from torch_adadmm.transport.base import HandlerFactory, Transport
from torch_adadmm.transport.local.threads import ThreadTransport
from torch_adadmm.transport.wire.hub import LOCAL, Hub


class HostingTransport(Transport):
    def __init__(self, factory: HandlerFactory, others: Hub) -> None:
        self.workers, self._others = others.workers + 1, others
        self._own = ThreadTransport([factory], others.post_local)

    def send(self, worker: int, message: Any) -> None:
        if worker:
            self._others.send(worker - 1, message)
        else:
            self._own.send(0, message)

    def receive(self, timeout: float) -> list[tuple[int, Any]]:
        return [(0 if other == LOCAL else other + 1, reply) for other, reply in self._others.receive(timeout)]

    def replace(self, worker: int) -> bool:
        return False  # only the lost rank had its rows

    def now(self) -> float:
        return self._others.now()

    def close(self) -> None:
        """Leaves the links to the other ranks open, for the script's next call."""
        self._own.close()
