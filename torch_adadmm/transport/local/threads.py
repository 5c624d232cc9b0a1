"""Workers as threads of the caller's process. Messages are shared, not copied, so nobody may write to one."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Any

from torch_adadmm.transport.base import HandlerFactory, Lost, RealClock, Transport

CLOSE_SECONDS = 5.0
IDLE_SECONDS = 60.0


class ThreadTransport(Transport):
    has_links = False

    def __init__(self, factories: Sequence[HandlerFactory], post: Callable[[Any], None] | None = None) -> None:
        """With `post`, replies go there and not to `receive`."""
        self._post = post
        self.workers = len(factories)
        self._clock = RealClock()
        self._inboxes: list[SimpleQueue[Any]] = [SimpleQueue() for _ in factories]
        self._replies: SimpleQueue[tuple[int, Any]] = SimpleQueue()
        self._threads = [
            Thread(target=self._serve, args=(worker, factory), name=f"adadmm-worker-{worker}", daemon=True)
            for worker, factory in enumerate(factories)
        ]
        for thread in self._threads:
            thread.start()

    def send(self, worker: int, message: Any) -> None:
        self._inboxes[worker].put(message)

    def receive(self, timeout: float) -> list[tuple[int, Any]]:
        replies = []
        with suppress(Empty):
            replies.append(self._replies.get(timeout=max(0.0, timeout)))
        while not self._replies.empty():
            replies.append(self._replies.get_nowait())
        return replies

    def replace(self, worker: int) -> bool:
        return False  # a thread is lost only to an exception, which its successor would meet too

    def now(self) -> float:
        return self._clock.now()

    def close(self) -> None:
        self._clock.stopped.set()
        for inbox in self._inboxes:
            inbox.put(None)
        deadline = time.monotonic() + CLOSE_SECONDS
        for thread in self._threads:
            thread.join(max(0.0, deadline - time.monotonic()))

    def _serve(self, worker: int, factory: HandlerFactory) -> None:
        try:
            handler = factory(self._clock)
            while not self._clock.stopped.is_set():
                try:
                    message = self._inboxes[worker].get(timeout=IDLE_SECONDS)
                except Empty:
                    continue
                if message is not None:
                    self._reply(worker, handler(message))
        except Exception as error:
            self._reply(worker, Lost(f"it raised {type(error).__name__}: {error}"))

    def _reply(self, worker: int, reply: Any) -> None:
        if self._post is None:
            self._replies.put((worker, reply))
        else:
            self._post(reply)
