"""The master's side of a rank above 0: the link to its supervisor, and each child that it starts."""

import contextlib
import threading
import time
from collections.abc import Sequence

from torch_adadmm.transport.children.child import FORK_SECONDS
from torch_adadmm.transport.distributed.rendezvous import RankPeer, time_to_join
from torch_adadmm.transport.distributed.supervisor import CODEC, Ended, Forked, Start
from torch_adadmm.transport.wire.codec import MalformedMessage
from torch_adadmm.transport.wire.link import CONNECT_SECONDS, LONGEST_WAIT, Kind, Lane, Link, LinkError, pack

_STOP_SECONDS = 2.0
_FATE_SECONDS = 2.0
_START_SECONDS = 10.0  # the least that a child is given to connect, since it sends no beats until it has
_RETURN_SECONDS = 30.0  # the most that a rank is given to join, if it did not answer the end of the job before

# What the earlier jobs of a sweep have learnt, so that the later ones do not wait for the same ranks again.
_gone: dict[int, str] = {}
_unresponsive: set[int] = set()
_started: set[int] = set()  # they have joined before, and have nothing more to import


class RemoteRank:
    """A thread keeps the link alive, and passes the supervisor's news to the latest child."""

    def __init__(self, rank: int, job: int, timeout: float) -> None:
        self.rank, self.job, self.timeout = rank, job, timeout
        self.loss: str | None = None  # once the rank is gone: what that means for its child
        seconds = max(timeout, _START_SECONDS) if rank in _started else time_to_join(timeout)
        self._peer = RankPeer(rank, job, min(timeout, _RETURN_SECONDS) if rank in _unresponsive else seconds)
        self._settled = threading.Event()  # connected, or never will be
        self._lock = threading.Lock()  # guards `loss` and the three below
        self._link: Link | None = None
        self._child: RemoteChild | None = None
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name=f"adadmm-rank-{rank}", daemon=True)
        self._thread.start()

    def next_child(self) -> "RemoteChild":
        with self._lock:
            self._child = RemoteChild(self, self._child.generation + 1 if self._child else 0)
            if self.loss:
                self._child.end(self.loss)
            return self._child

    def order(self, start: Start, abandoned: threading.Event) -> None:
        """Blocks until the rank has joined and has taken the order, unless that is `abandoned` first."""
        while not (self._settled.wait(0.02) or abandoned.is_set()):
            pass
        if (link := self._link) is None or abandoned.is_set():
            raise LinkError("was never started")
        link.send(Lane.MAIN, pack(Kind.MESSAGE, CODEC.parts(start)), self.timeout)

    def _run(self) -> None:
        try:
            if self.rank in _gone:
                self._lose(_gone[self.rank])
                return
            link = self._peer.connect()
            with self._lock:
                self._link = link
                if self._stopping:
                    link.post(Lane.CONTROL, pack(Kind.STOP))
            self._settled.set()
            _started.add(self.rank)
            _unresponsive.discard(self.rank)
            self._read(link)
        except (LinkError, MalformedMessage) as error:
            cause = error if isinstance(error, LinkError) else f"sent a malformed message: {error}"
            if not self._stopping:
                self._lose(f"went with rank {self.rank}, which {cause}")
        finally:
            self._settled.set()
            self._cut()

    def _read(self, link: Link) -> None:
        """Ends with LinkError, at the latest when the rank answers a stop by hanging up."""
        while True:
            frame = link.receive(Lane.MAIN, self.timeout)
            if frame.kind is Kind.BEAT:
                link.send(Lane.CONTROL, pack(Kind.BEAT), self.timeout)
            elif frame.kind is not Kind.MESSAGE or not isinstance(news := CODEC.decode(frame.body), Forked | Ended):
                raise MalformedMessage("it is no news of a child")
            elif (child := self._child) and child.generation == news.generation:
                child.hear(news)

    def _lose(self, loss: str) -> None:
        with self._lock:
            self.loss = _gone[self.rank] = loss
            if self._child:
                self._child.end(loss)

    def _stop(self) -> None:
        with self._lock, contextlib.suppress(LinkError):
            if not self._stopping:
                self._stopping = True
                if self._link is not None:
                    self._link.post(Lane.CONTROL, pack(Kind.STOP))

    def _cut(self) -> None:
        self._peer.cancel()
        with self._lock:
            link, self._link = self._link, None
        if link is not None:
            link.hang_up()

    @staticmethod
    def dismiss(ranks: Sequence["RemoteRank"]) -> None:
        """Tells all of them that the job is over. They share each wait."""
        for rank in ranks:
            rank._stop()
        deadline = time.monotonic() + RankPeer.patience
        for rank in ranks:
            rank._settled.wait(_until(deadline))
        deadline = time.monotonic() + _STOP_SECONDS
        for rank in ranks:
            rank._thread.join(_until(deadline))
            if rank._thread.is_alive():
                _unresponsive.add(rank.rank)
            rank._cut()
        deadline = time.monotonic() + CONNECT_SECONDS + _STOP_SECONDS
        for rank in ranks:
            rank._thread.join(_until(deadline))


class RemoteChild:
    """The `Peer` for one process of a rank's."""

    patience = 0.0  # a child needs no telling: its rank kills it

    def __init__(self, rank: RemoteRank, generation: int) -> None:
        self.generation = generation
        self._rank = rank
        self._peer = RankPeer(rank.rank, rank.job, max(rank.timeout, _START_SECONDS), generation)
        self._forked = threading.Event()  # or never will be
        self._over = threading.Event()  # ended or given up
        self._fate: str | None = None
        self._link: Link | None = None

    def connect(self) -> Link:
        self._rank.order(Start(self.generation), self._over)
        self._forked.wait(min(FORK_SECONDS + self._rank.timeout, LONGEST_WAIT))
        if not self._over.is_set():
            self._link = link = self._peer.connect()
            if not self._over.is_set():
                return link
            link.hang_up()
        raise LinkError("ended before it could start")

    def hear(self, news: Forked | Ended) -> None:
        if isinstance(news, Ended):
            self.end(str(news.fate))
        self._forked.set()

    def end(self, fate: str) -> None:
        """Wakes whoever waits for this child. That also drops a living one, whose rank has fallen silent."""
        self._fate = self._fate or fate
        self.cancel()
        if (link := self._link) is not None:
            link.hang_up()

    def cancel(self) -> None:
        self._over.set()
        self._forked.set()
        self._peer.cancel()

    def fate(self) -> str | None:
        self._over.wait(_FATE_SECONDS)
        return self._fate

    def release(self) -> None:
        """The rank ends the process, when it is told to start the next or to stop."""
        self._link = None


def _until(deadline: float) -> float:
    return max(0.0, deadline - time.monotonic())
