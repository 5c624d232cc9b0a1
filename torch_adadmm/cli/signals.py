"""Turns SIGINT and SIGTERM into a request to stop, which the master takes up between two updates."""

import signal
import time
from collections.abc import Callable
from types import FrameType
from typing import Self

SIGNALS = (signal.SIGINT, signal.SIGTERM)
REPEAT_SECONDS = 2.0  # `timeout` and some schedulers send one signal twice: to the process, and to its group


class StopSignal:
    """A second signal, once the first has had its time, ends the process at once."""

    def __init__(self) -> None:
        self.number = 0  # of the first signal
        self.relay: Callable[[], object] = lambda: None  # tells other processes
        self._time = 0.0

    def __enter__(self) -> Self:
        self._before = {number: signal.signal(number, self._handle) for number in SIGNALS}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def came(self) -> bool:
        return self.number != 0

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if not self.number:
            self.number, self._time = number, time.monotonic()
            self.relay()
        elif time.monotonic() - self._time > REPEAT_SECONDS:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
