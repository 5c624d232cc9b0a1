"""A ProcessGroup of torchrun's ranks. Each is a worker, and rank 0 has the master too."""

import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from torch_adadmm.errors import InputError, RunError
from torch_adadmm.run.groups.process_group import ProcessGroup, WorkerGroup, odd_one_out
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.replies import Refusal
from torch_adadmm.run.result import Each, Fit, PathPoint, Report
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.solve import as_master
from torch_adadmm.run.torch_state import plain_torch
from torch_adadmm.run.wire_types import WIRE_TYPES
from torch_adadmm.run.worker.node import Host, Node
from torch_adadmm.team.request import Request
from torch_adadmm.transport.base import BACKENDS, Lost
from torch_adadmm.transport.distributed import ranks
from torch_adadmm.transport.distributed.hosting import HostingTransport
from torch_adadmm.transport.distributed.ranks import Failure, Follower, Leader
from torch_adadmm.transport.environment import current_rank, world_size
from torch_adadmm.transport.wire.codec import Codec
from torch_adadmm.transport.wire.link import LinkError
from torch_adadmm.transport.wire.options import LinkOptions
from torch_adadmm.transport.wire.service import describe

T = TypeVar("T")

TIMEOUT_VARIABLE = "ADADMM_WORKER_TIMEOUT"
CODEC = Codec((*WIRE_TYPES, *ranks.WIRE_TYPES, Each, Fit, PathPoint, Report))


class Script(ProcessGroup):
    spans_ranks = True

    def __init__(self) -> None:
        self._end: Leader | Follower | None = None
        self._busy = threading.Lock()

    @contextmanager
    def joined(self, backend: str, call: Mapping[str, Any]) -> Iterator[ProcessGroup]:
        if (rank := current_rank()) is None:
            raise InputError(
                'transport="torchrun" needs the ranks that torchrun starts. '
                'Run `torchrun --standalone --nproc-per-node=2 SCRIPT`, or use transport="threads".'
            )
        if not self._busy.acquire(blocking=False):
            raise InputError('Another thread is in a call with transport="torchrun". Make one at a time.')
        self.rank, self.size = rank, world_size()
        try:
            self._end = end = self._end or (Follower(rank, _options()) if rank else Leader(_options()))
            texts = {name: _text(value) for name, value in call.items()} | {"backend": repr(backend)}
            end.exchange(tuple(texts.items()), _compare_calls, opening=True)
            end.use_backend(backend if backend in BACKENDS else "gloo")  # the settings refuse any other
            yield self
            self.combine(None, lambda _: None)  # no rank returns while another may still fail
        except BaseException as error:
            failure = self._fail(error)
            if not isinstance(error, Exception):
                raise
            kind = InputError if failure.bad_input else RunError
            raise kind(str(failure)) from (error.__cause__ if isinstance(error, Failure | LinkError) else error)
        finally:
            self._busy.release()

    def deal(self, value: Any, deal: Callable[[list[Any]], Sequence[T]]) -> T:
        assert self._end is not None
        return self._end.exchange(value, _on_behalf_of_all(deal, ValueError))

    @contextmanager
    def working(self, hosts: Sequence[Host], settings: Settings, observer: Observer) -> Iterator[WorkerGroup]:
        (host,), end = hosts, self._end
        factory = partial(Node, host, self.rank, settings)
        with as_master(hosts):
            if isinstance(end, Follower):
                handler = partial(_answer, factory(end.clock), self.rank)
                yield WorkerGroup(lambda _: end.serve(handler), observer)
                return
            assert end is not None
            with closing(_Watchful(factory, end.hub)) as transport:
                yield WorkerGroup(partial(_lead, end, Cluster(transport, observer)), observer)

    def _fail(self, error: BaseException) -> Failure:
        """Tells the other ranks, and returns the failure that all of them raise."""
        end, self._end = self._end, None
        if isinstance(error, Failure):
            failure = error
        elif isinstance(error, ValueError | TypeError):
            failure = Failure(f"On rank {self.rank}: {error}", bad_input=True)
        else:
            failure = Failure(f"Rank {self.rank} raised {describe(error)}")
        if isinstance(end, Follower):
            return end.fail(None if isinstance(error, LinkError) else failure)
        return end.fail(failure) if end else failure


class _Watchful(HostingTransport):
    """Ends the call at a rank's first fault: nobody else has its rows."""

    def receive(self, timeout: float) -> list[tuple[int, Any]]:
        replies = super().receive(timeout)
        for rank, reply in replies:
            if isinstance(reply, Lost):
                raise Failure.of_loss(rank, reply)
            if isinstance(reply, Refusal):
                raise Failure(f"On rank {rank}: {reply.message}", bad_input=True)
        return replies


def _lead(leader: Leader, cluster: Cluster, work: Callable[[Cluster], T]) -> T:
    outcome = _on_behalf_of_all(work, InputError)(cluster)
    cluster.drain()
    leader.tell([outcome] * leader.hub.workers)
    return outcome


def _answer(node: Node, rank: int, message: Request) -> object:
    try:
        return node(message)
    except Exception as error:
        raise Failure(f"Rank {rank} raised {describe(error)}") from error


def _on_behalf_of_all(work: Callable[[Any], T], refusal: type[Exception]) -> Callable[[Any], T]:
    """What rank 0 finds wrong here is not its own fault, so the message does not name it."""

    def guarded(argument: Any) -> T:
        try:
            return work(argument)
        except (refusal, RunError) as error:
            raise Failure(str(error), bad_input=isinstance(error, refusal)) from error

    return guarded


def _text(value: Any) -> str:
    """1 and 1.0 are the same argument. Of what is no plain value, only the type counts."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, dict):
        return f"{{{', '.join(sorted(f'{_text(key)}: {_text(item)}' for key, item in value.items()))}}}"
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value) and all(map(np.isscalar, value)):
        return f"[{', '.join(map(_text, value))}]"
    return str(value) if value is None or isinstance(value, str | bool) else type(value).__name__


def _compare_calls(calls: list[Sequence[tuple[str, str]]]) -> list[None]:
    for name, _ in calls[0]:
        values = {rank: dict(call).get(name) for rank, call in enumerate(calls)}
        if pair := odd_one_out(values):
            odd, usual = (f"rank {rank} has {name}={values[rank]}" for rank in pair)
            raise Failure(f"The ranks make different calls: {odd}, and {usual}. Give all the same.", bad_input=True)
    return [None] * len(calls)


def _options() -> LinkOptions:
    text = os.environ.get(TIMEOUT_VARIABLE)
    try:
        return LinkOptions(CODEC) if text is None else LinkOptions(CODEC, timeout=float(text))
    except ValueError:
        raise Failure(
            f"{TIMEOUT_VARIABLE} must be a positive number of seconds, not {text!r}.", bad_input=True
        ) from None


_SCRIPT = Script()


@contextmanager
def joined(transport: str, backend: str, call: Callable[[], Mapping[str, Any]]) -> Iterator[ProcessGroup]:
    """The process group of one call. Under torchrun, an exception within it is raised on every rank, and names its own.

    `call` gives the name of what is called and the arguments that all ranks must share.
    """
    joining = _SCRIPT.joined(backend, call()) if transport == "torchrun" else nullcontext(ProcessGroup())
    with plain_torch(), joining as group:
        yield group
