"""What every transport offers. A worker answers each message with exactly one reply."""

import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from torch_adadmm.errors import InputError

BACKENDS = ("gloo", "nccl")  # of the transports between processes


def check_device_name(name: object) -> None:
    if not (isinstance(name, str) and re.fullmatch(r"auto|cpu|cuda(:[0-9]+)?", name)):
        raise InputError(f"device={name} is unknown. Choose auto, cpu, cuda or one GPU, such as cuda:1.")


class Clock(Protocol):
    """A worker's time: real on threads and processes, virtual on the simulator."""

    def now(self) -> float: ...

    def worked(self) -> float:
        """It stands still while the worker waits for a core."""

    def sleep(self, seconds: float) -> None: ...


class RealClock:
    """Wall time, with a sleep that ends early once `stopped` is set."""

    def __init__(self) -> None:
        self.stopped = threading.Event()

    def now(self) -> float:
        return time.perf_counter()

    def worked(self) -> float:
        return time.thread_time()

    def sleep(self, seconds: float) -> None:
        self.stopped.wait(seconds)


Handler = Callable[[Any], Any]
HandlerFactory = Callable[[Clock], Handler]  # called once, where the worker runs


@dataclass(frozen=True)
class Lost:
    """Arrives in place of a reply when a worker has died, fallen silent or broken the protocol."""

    reason: str


class Transport(Protocol):
    """The master's end. Workers are numbered from 0."""

    workers: int
    resolution: float = 0.015  # seconds. A worker that is late by less may only have waited for a core.
    has_links: bool = True  # messages are copied, so their bytes cost time

    def send(self, worker: int, message: Any) -> None:
        """Hands over a message without blocking. The worker must have answered the one before."""

    def receive(self, timeout: float) -> list[tuple[int, Any]]:
        """Waits up to `timeout` seconds for a reply, then returns all that have come, as (worker, reply)."""

    def replace(self, worker: int) -> bool:
        """Ends a worker and starts a new one in its place, without blocking. False if this transport cannot."""

    def now(self) -> float:
        """The time in seconds, on the clock that `timeout` counts on."""

    def close(self) -> None:
        """Ends the workers, whatever they are doing, within a few seconds."""
