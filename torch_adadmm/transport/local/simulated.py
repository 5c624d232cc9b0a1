"""Workers that run one after another in the caller's thread, on a virtual clock. A seed fixes the whole run."""

import heapq
import random
from collections.abc import Sequence
from typing import Any

from torch_adadmm.transport.base import HandlerFactory, Lost

WORK_SECONDS = 1e-3  # what a message costs on the virtual clock, before any sleep
JITTER = 0.1


class VirtualClock:
    """Work takes no time here until the worker next looks at the clock or sleeps."""

    def __init__(self) -> None:
        self.time = self.unpaid = 0.0

    def now(self) -> float:
        time, self.time, self.unpaid = self.time, self.time + self.unpaid, 0.0
        return time

    def sleep(self, seconds: float) -> None:
        self.time += seconds


class SimulatedTransport:
    def __init__(self, factories: Sequence[HandlerFactory], seed: int = 0) -> None:
        self.workers, self._factories = len(factories), factories
        self._random = random.Random(seed)
        self._clocks = [VirtualClock() for _ in factories]
        self._handlers = [factory(clock) for factory, clock in zip(factories, self._clocks, strict=True)]
        self._in_flight: list[tuple[float, int, Any]] = []
        self._time = 0.0

    def send(self, worker: int, message: Any) -> None:
        clock = self._clocks[worker]
        clock.time, clock.unpaid = self._time, WORK_SECONDS * (1 + JITTER * self._random.random())
        try:
            reply = self._handlers[worker](message)
        except Exception as error:
            reply = Lost(f"it raised {type(error).__name__}: {error}")
        heapq.heappush(self._in_flight, (clock.time + clock.unpaid, worker, reply))

    def receive(self, timeout: float) -> list[tuple[int, Any]]:
        deadline = self._time + max(0.0, timeout)
        self._time = max(self._time, min(deadline, self._in_flight[0][0])) if self._in_flight else deadline
        replies = []
        while self._in_flight and self._in_flight[0][0] <= self._time:
            replies.append(heapq.heappop(self._in_flight)[1:])
        return replies

    def replace(self, worker: int) -> bool:
        self._in_flight = sorted(entry for entry in self._in_flight if entry[1] != worker)
        self._handlers[worker] = self._factories[worker](self._clocks[worker])
        return True

    def now(self) -> float:
        return self._time

    def close(self) -> None:
        self._in_flight.clear()
