"""The worker's end of a link: answers the master's messages until it says stop."""

import contextlib
import threading
import traceback
from collections.abc import Callable
from pathlib import Path

from torch_adadmm.errors import InputError, RunError
from torch_adadmm.transport.base import HandlerFactory, RealClock
from torch_adadmm.transport.link import LONGEST_WAIT, Kind, Lane, Link, LinkError, pack
from torch_adadmm.transport.nccl import NcclPair, wrap
from torch_adadmm.transport.options import LinkOptions

_BEATS_PER_TIMEOUT = 5
_JOIN_SECONDS = 5.0
_STUCK_SECONDS = 3.0


class Service:
    """Runs the handler on the calling thread, while two others keep the link alive and hear the master's stop."""

    def __init__(
        self,
        link: Link,
        worker: int,
        options: LinkOptions,
        on_end: Callable[[], None] | None = None,
        on_stuck: Callable[[RunError], None] | None = None,
    ) -> None:
        """Both are called from another thread.

        `on_end` is called once the master stops or is lost, even if the handler is busy.
        `on_stuck` is called if the master is lost and the handler is still busy a few seconds later.
        """
        self._link = link
        self._worker = worker
        self._options = options
        self._on_end = on_end
        self._on_stuck = on_stuck
        self._left = threading.Event()  # the handler will not run again
        self._clock = RealClock()
        self._fault: str | None = None
        self._pair: NcclPair | None = None

    def run(self, factory: HandlerFactory) -> None:
        """Returns when the master says stop, and raises RunError if it is lost."""
        threads = [threading.Thread(target=job, daemon=True) for job in (self._listen, self._beat)]
        for thread in threads:
            thread.start()
        try:
            try:
                self._answer(factory)
            except LinkError as error:
                self._report(f"found that the master {error}")
            except Exception as error:
                self._report(f"raised {describe(error)}")
            # The master decides what a failure means for the job, so wait for its word.
            if not self._clock.stopped.wait(min(2 * self._options.timeout, LONGEST_WAIT)):
                self._fault = "did not answer this worker's failure"
        finally:
            self._left.set()
            # A thread that is still inside gloo when Python exits aborts the process.
            self._clock.stopped.set()
            self._link.hang_up()
            for thread in threads:
                thread.join(_JOIN_SECONDS)
            if self._pair is not None:
                self._pair.close()
        if self._fault is not None:
            raise self._loss()

    def _loss(self) -> RunError:
        return RunError(f"Worker {self._worker} lost the master: it {self._fault}.")

    def _answer(self, factory: HandlerFactory) -> None:
        link, options, codec = self._link, self._options, self._options.codec
        if options.backend == "nccl":
            device = options.payload_device(self._worker)
            self._pair = NcclPair(link, codec, device, options.payload_group)
        handler = factory(self._clock)
        link.send(Lane.MAIN, pack(Kind.READY), options.timeout)
        while not self._clock.stopped.is_set():
            # The master may take any time over its next message. If it falls silent, the listener ends this wait.
            frame = link.receive(Lane.MAIN, LONGEST_WAIT)
            if self._pair is None:
                reply = handler(codec.decode(frame.body))
                link.post(Lane.MAIN, link.pack_message(codec.parts(reply)))
            else:
                self._pair.send(wrap(handler(self._pair.receive(frame)), codec, device))

    def _report(self, failure: str) -> None:
        with contextlib.suppress(LinkError):
            self._link.send(Lane.MAIN, pack(Kind.FAILED, [failure.encode(errors="replace")]), self._options.timeout)

    def _listen(self) -> None:
        try:
            while self._link.receive(Lane.CONTROL, self._options.timeout).kind is not Kind.STOP:
                pass
        except LinkError as error:
            self._fault = str(error)
        self._clock.stopped.set()
        self._link.hang_up()  # the master takes this as the answer to its stop
        if self._on_end is not None:
            self._on_end()
        if self._on_stuck is not None and self._fault is not None and not self._left.wait(_STUCK_SECONDS):
            self._on_stuck(self._loss())

    def _beat(self) -> None:
        """The master answers each beat, so this one timer keeps both ends from falling silent."""
        interval = min(self._options.timeout, LONGEST_WAIT) / _BEATS_PER_TIMEOUT
        with contextlib.suppress(LinkError):
            while not self._clock.stopped.wait(interval):
                self._link.send(Lane.MAIN, pack(Kind.BEAT), self._options.timeout)


def describe(error: BaseException) -> str:
    """An exception on one line, with the place that raised it unless its message is meant for users."""
    text = f"{type(error).__name__}: {error}"
    frames = traceback.extract_tb(error.__traceback__)
    if isinstance(error, (InputError, RunError)) or not frames:
        return text
    return f"{text} ({Path(frames[-1].filename).name}, line {frames[-1].lineno})"
