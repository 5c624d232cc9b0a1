"""The processes that make one call together: the caller alone, or all the ranks of a script under torchrun.

Code that is written against a ProcessGroup runs on every rank, and so serves both cases.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.solve import running
from torch_adadmm.run.worker.node import Host

T = TypeVar("T")


class WorkerGroup:
    """Workers that are running."""

    def __init__(self, lead: Callable[[Callable[[Cluster], Any]], Any], observer: Observer) -> None:
        self._lead, self.observer = lead, observer

    def lead(self, work: Callable[[Cluster], T]) -> T:
        """Runs `work` where the master is, and gives every rank what it returns."""
        return self._lead(work)


class ProcessGroup:
    """The caller alone. Between ranks, values travel as messages do, and lists arrive as tuples."""

    rank, size = 0, 1
    spans_ranks = False

    def deal(self, value: Any, deal: Callable[[list[Any]], Sequence[T]]) -> T:
        """On rank 0, `deal` makes a value for each rank from the values of all. It may refuse them by a ValueError."""
        return deal([value])[0]

    def combine(self, value: Any, merge: Callable[[list[Any]], T]) -> T:
        """The same, with one value for all."""
        return self.deal(value, lambda values: [merge(values)] * len(values))

    @contextmanager
    def working(self, hosts: Sequence[Host], settings: Settings, observer: Observer) -> Iterator[WorkerGroup]:
        """`hosts` are this process's: one on a rank. Only rank 0's observer is called."""
        with running(hosts, settings, observer) as cluster:
            yield WorkerGroup(lambda work: work(cluster), observer)


def odd_one_out(values: Mapping[int, Any]) -> tuple[int, int] | None:
    """A rank whose value is not the commonest, and one whose value is."""
    commonest = [value for value, _ in Counter(values.values()).most_common(1)]
    odd = [rank for rank, value in values.items() if value not in commonest]
    return (odd[0], next(rank for rank, value in values.items() if value in commonest)) if odd else None


def add_each(parts: Sequence[Sequence[Any]]) -> list[Any]:
    """Merges the ranks' tuples, place by place."""
    return [sum(values) for values in zip(*parts, strict=True)]
