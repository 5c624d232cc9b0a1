"""One worker in the caller's own thread. The master would only wait for it, and a small fit would notice the thread."""

import time
from typing import Any

from torch_adadmm.transport.base import HandlerFactory, Lost, RealClock, Transport


class InlineTransport(Transport):
    workers, has_links = 1, False

    def __init__(self, factory: HandlerFactory) -> None:
        self._handler = factory(RealClock())
        self._messages: list[Any] = []

    def send(self, worker: int, message: Any) -> None:
        self._messages.append(message)

    def receive(self, timeout: float) -> list[tuple[int, Any]]:
        try:
            return [(0, self._handler(self._messages.pop()))] if self._messages else []
        except Exception as error:
            return [(0, Lost(f"it raised {type(error).__name__}: {error}"))]

    def replace(self, worker: int) -> bool:
        return False

    def now(self) -> float:
        return time.perf_counter()

    def close(self) -> None:
        self._messages.clear()
