"""What a rank above 0 does for the command: it keeps a child that computes, and starts another when the master asks.

torchrun ends all of a node's ranks when one of them ends. So the rank holds no data, and outlives its child's faults.
"""

import contextlib
import queue
import threading
from dataclasses import dataclass

from torch_adadmm.transport.base import HandlerFactory
from torch_adadmm.transport.children.child import FORK_SECONDS
from torch_adadmm.transport.children.forkserver import Child, fork
from torch_adadmm.transport.children.handover import Pickled
from torch_adadmm.transport.distributed.rank_child import RankLaunch
from torch_adadmm.transport.wire.codec import Codec, MalformedMessage
from torch_adadmm.transport.wire.link import Kind, Lane, Link, LinkError, pack
from torch_adadmm.transport.wire.options import LinkOptions
from torch_adadmm.transport.wire.service import Service, describe

_EXIT_SECONDS = 5.0
_LOOK_SECONDS = 0.2
_WATCH_SECONDS = 3600.0


@dataclass(frozen=True)
class Start:
    """The master's order to end the child, if there is one, and to start the next."""

    generation: int  # counts the processes that this worker has had


@dataclass(frozen=True)
class Forked:
    generation: int


@dataclass(frozen=True)
class Ended:
    generation: int
    fate: str  # completes a sentence about the child


CODEC = Codec((Start, Forked, Ended))


class Supervisor:
    """One rank, for one job. `link` carries orders and news, and the child has a link of its own to the master."""

    def __init__(self, link: Link, job: int, worker: int, factory: HandlerFactory, options: LinkOptions) -> None:
        self._link, self._job, self._worker = link, job, worker
        self._factory, self._options = factory, options
        self._orders: queue.SimpleQueue[Start | None] = queue.SimpleQueue()
        self._service = Service(
            link, worker, LinkOptions(CODEC, timeout=options.timeout), lambda: self._orders.put(None)
        )
        self._generation = -1
        self._ward: tuple[Child, threading.Thread] | None = None

    def run(self) -> None:
        """Returns when the master says stop, and raises RunError if it is lost. No child is left either way."""
        # A thread that waits inside gloo takes no signals, so this one waits on a queue.
        reader = threading.Thread(target=self._read, daemon=True)
        self._service.start()
        reader.start()
        try:
            while not self._service.clock.stopped.is_set():
                with contextlib.suppress(queue.Empty):
                    if (order := self._orders.get(timeout=_LOOK_SECONDS)) and order.generation > self._generation:
                        self._start(order.generation)
        finally:
            self._service.close()
            self._end_child()
            reader.join(_EXIT_SECONDS)
        self._service.raise_if_lost()

    def _read(self) -> None:
        with contextlib.suppress(LinkError, MalformedMessage):
            while isinstance(order := self._service.receive(), Start):
                self._orders.put(order)
        self._link.hang_up()

    def _start(self, generation: int) -> None:
        self._end_child()  # first, as the two might not fit in memory together
        self._generation = generation
        try:
            child = fork(())
        except OSError as error:
            self._tell(Ended(generation, f"could not be started ({error})"))
            return
        self._ward = child, threading.Thread(target=self._watch, args=(child, generation), daemon=True)
        self._ward[1].start()

    def _end_child(self) -> None:
        if self._ward is not None:
            (child, watcher), self._ward = self._ward, None
            child.kill()
            watcher.join(_EXIT_SECONDS)

    def _watch(self, child: Child, generation: int) -> None:
        try:
            self._brief(child, generation)
            while (fate := child.fate(_WATCH_SECONDS)) is None:
                pass
        except OSError:
            fate = child.fate(_EXIT_SECONDS)
        except Exception as error:
            fate = f"could not be started ({describe(error)})"
        child.close()  # which has the server kill it, if it lives
        self._tell(Ended(generation, fate or "ended before it could start"))

    def _brief(self, child: Child, generation: int) -> None:
        child.channel.settimeout(FORK_SECONDS)
        if not child.channel.recv(1):
            raise ConnectionResetError
        self._tell(Forked(generation))
        # Pickles cross only this socket pair, from the rank to its own child.
        for value in (RankLaunch(self._worker, self._job, generation), self._options, self._factory):
            Pickled.of(value).send(child.channel)

    def _tell(self, news: Forked | Ended) -> None:
        with contextlib.suppress(LinkError):  # the service meets the same error
            self._link.send(Lane.MAIN, pack(Kind.MESSAGE, CODEC.parts(news)), self._options.timeout)
