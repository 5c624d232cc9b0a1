"""Workers that run one after another in the caller's thread, on a virtual clock. A seed fixes the whole run.

Each worker has a core of its own, and so has the master. Their clocks run on the charges of `work.py`.
"""

import heapq
import random
from collections.abc import Sequence
from typing import Any

from torch_adadmm import work
from torch_adadmm.transport.base import HandlerFactory, Lost, Transport

MESSAGE_SECONDS = 4 * work.CALL  # for the master to send one, or to take an answer in
SPREAD = 0.1  # of the time that a request takes, at random. Workers never keep perfect step.


class VirtualClock:
    """A worker's. Its work shows when it next looks at the clock. A negative sleep makes that work quicker."""

    def __init__(self) -> None:
        self.time, self.pace, self.account = 0.0, 1.0, work.Account()

    def now(self) -> float:
        time = self.time = self.time + self.pace * self.account.take()
        return time

    worked = now

    def sleep(self, seconds: float) -> None:
        self.time += seconds


class SimulatedTransport(Transport):
    resolution = 0.0

    def __init__(self, factories: Sequence[HandlerFactory], seed: int = 0) -> None:
        self.workers, self._factories = len(factories), factories
        self._random = random.Random(seed)
        self._clocks = [VirtualClock() for _ in factories]
        self._handlers = [factory(clock) for factory, clock in zip(factories, self._clocks, strict=True)]
        self._in_flight: list[tuple[float, int, Any]] = []
        self._time, self._account = 0.0, work.Account()
        self._outer_account = work.charge_to(self._account)

    def send(self, worker: int, message: Any) -> None:
        self._account.seconds += MESSAGE_SECONDS
        clock = self._clocks[worker]
        clock.time, clock.pace = self.now(), 1 + SPREAD * self._random.random()
        master = work.charge_to(clock.account)
        try:
            reply = self._handlers[worker](message)
        except Exception as error:
            reply = Lost(f"it raised {type(error).__name__}: {error}")
        finally:
            work.charge_to(master)
        heapq.heappush(self._in_flight, (clock.now(), worker, reply))

    def receive(self, timeout: float) -> list[tuple[int, Any]]:
        deadline = self.now() + max(0.0, timeout)
        self._time = max(self._time, min(deadline, self._in_flight[0][0])) if self._in_flight else deadline
        replies = []
        while self._in_flight and self._in_flight[0][0] <= self._time:
            replies.append(heapq.heappop(self._in_flight)[1:])
        self._account.seconds += MESSAGE_SECONDS * len(replies)
        return replies

    def replace(self, worker: int) -> bool:
        self._in_flight = sorted(entry for entry in self._in_flight if entry[1] != worker)
        self._handlers[worker] = self._factories[worker](self._clocks[worker])
        return True

    def now(self) -> float:
        self._time += self._account.take()
        return self._time

    def close(self) -> None:
        self._in_flight.clear()
        work.charge_to(self._outer_account)
