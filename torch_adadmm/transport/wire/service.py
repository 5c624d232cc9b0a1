"""The worker's end of a link: answers the master's messages until it says stop."""

import contextlib
import threading
import traceback
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch_adadmm.errors import InputError, RunError
from torch_adadmm.transport.base import HandlerFactory, RealClock
from torch_adadmm.transport.wire.link import LONGEST_WAIT, Kind, Lane, Link, LinkError, pack
from torch_adadmm.transport.wire.nccl import NcclPair, wrap
from torch_adadmm.transport.wire.options import LinkOptions

_BEATS_PER_TIMEOUT = 5
_JOIN_SECONDS = 5.0


class Service:
    """Runs the handler on the calling thread, while two others keep the link alive and hear the master's stop."""

    def __init__(self, link: Link, worker: int, options: LinkOptions, on_end: Callable[[], None] | None = None) -> None:
        """`on_end` is called from another thread once the master stops or is lost, even if the handler is busy."""
        self._link = link
        self._worker = worker
        self._options = options
        self._on_end = on_end
        self.clock = RealClock()
        self.fault: str | None = None  # how the master was lost
        self.last_word = ""  # what it said with its stop
        self._pair: NcclPair | None = None
        self._threads = [threading.Thread(target=job, daemon=True) for job in (self._listen, self._beat)]

    def run(self, factory: HandlerFactory) -> None:
        """Returns when the master says stop, and raises RunError if it is lost."""
        self.start()
        try:
            handler = factory(self.clock)
            self.announce()
            while not self.clock.stopped.is_set():
                self.reply(handler(self.receive()))
        except LinkError as error:
            self.report(f"found that the master {error}")
        except Exception as error:
            self.report(f"raised {describe(error)}")
        finally:
            self.close()
        self.raise_if_lost()

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def announce(self) -> None:
        """Lets the master send its first message."""
        self._link.send(Lane.MAIN, pack(Kind.READY), self._options.timeout)

    def use_backend(self, backend: str) -> None:
        self._options = replace(self._options, backend=backend)

    def receive(self, timeout: float = LONGEST_WAIT) -> Any:
        """The master may take any time over its next message. If it falls silent, the listener ends this wait."""
        frame = self._link.receive(Lane.MAIN, timeout)
        return self._nccl().receive(frame) if frame.announced else self._options.codec.decode(frame.body)

    def reply(self, message: Any) -> None:
        link, options = self._link, self._options
        if options.goes_by_nccl(message):
            self._nccl().send(wrap(message, options.codec, options.payload_device(self._worker)))
        else:
            link.post(Lane.MAIN, link.pack_message(options.codec.parts(message)))

    def report(self, failure: str) -> None:
        """The master decides what a failure means for the job, so this waits for its word."""
        with contextlib.suppress(LinkError):
            self._link.send(Lane.MAIN, pack(Kind.FAILED, [failure.encode(errors="replace")]), self._options.timeout)
        if not self.clock.stopped.wait(min(2 * self._options.timeout, LONGEST_WAIT)):
            self.fault = "did not answer this worker's failure"

    def close(self) -> None:
        # A thread that is still inside gloo when Python exits aborts the process.
        self.clock.stopped.set()
        self._link.hang_up()
        for thread in self._threads:
            thread.join(_JOIN_SECONDS)
        if self._pair is not None:
            self._pair.close()
            self._pair = None

    def raise_if_lost(self) -> None:
        if self.fault is not None:
            raise RunError(f"Worker {self._worker} lost the master: it {self.fault}.")

    def _nccl(self) -> NcclPair:
        if self._pair is None:
            options = self._options
            device = options.payload_device(self._worker)
            self._pair = NcclPair(self._link, options.codec, device, options.payload_group, options.timeout)
        return self._pair

    def _listen(self) -> None:
        try:
            while (frame := self._link.receive(Lane.CONTROL, self._options.timeout)).kind is not Kind.STOP:
                pass
            self.last_word = str(frame.body, errors="replace")
        except LinkError as error:
            self.fault = str(error)
        self.clock.stopped.set()
        self._link.hang_up()  # the master takes this as the answer to its stop
        if self._on_end is not None:
            self._on_end()

    def _beat(self) -> None:
        """The master answers each beat, so this one timer keeps both ends from falling silent."""
        interval = min(self._options.timeout, LONGEST_WAIT) / _BEATS_PER_TIMEOUT
        with contextlib.suppress(LinkError):
            while not self.clock.stopped.wait(interval):
                # It may queue behind a long reply. If the master falls silent, the listener ends this wait.
                self._link.send(Lane.MAIN, pack(Kind.BEAT), LONGEST_WAIT)


def describe(error: BaseException) -> str:
    """An exception on one line, with the place that raised it unless its message is meant for users."""
    text = f"{type(error).__name__}: {error}"
    frames = traceback.extract_tb(error.__traceback__)
    if isinstance(error, (InputError, RunError)) or not frames:
        return text
    return f"{text} ({Path(frames[-1].filename).name}, line {frames[-1].lineno})"
