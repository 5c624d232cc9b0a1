"""A master's loop for an iteration that asks and waits. It puts each request to the workers, and minds the clock."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol

from torch_adadmm.certificates.certificate import Certificate
from torch_adadmm.oracle.requests import Pass, Request
from torch_adadmm.run.master.cluster import TICK, Cluster
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.progress import Solve
from torch_adadmm.run.requests import Answered
from torch_adadmm.run.settings import AdmmSettings
from torch_adadmm.run.task import Task


class Engine(Protocol):
    verdict: str | None

    @property
    def checked(self) -> list[Certificate]: ...

    def advance(self) -> None: ...


class _Limit(Exception):
    """Its text is the ending."""


class RoundLoop(Solve):
    def __init__(
        self, cluster: Cluster, task: Task, limits: AdmmSettings, iteration: int, max_delay: int, aside: bool = False
    ) -> None:
        """A solve `aside` serves another one's certificate. It is not shown or counted."""
        super().__init__(cluster, task, limits)
        self._observer, self._aside = Observer() if aside else cluster.observer, aside
        self.workers, self._iteration, self._max_delay = cluster.workers, iteration, max_delay

    @property
    @abstractmethod
    def _engine(self) -> Engine: ...

    @property
    def iteration(self) -> int:
        return self._iteration

    @property
    def max_delay(self) -> int:
        return self._max_delay

    def _iterate(self) -> str:
        try:
            while self._engine.verdict is None:
                self._pass_on_certificates()
                self._check_limits()
                self._engine.advance()
            return self._engine.verdict
        except _Limit as limit:
            return str(limit)
        finally:
            self._pass_on_certificates()

    def _check_limits(self) -> None:
        if self._iteration >= self._limits.max_iter:
            raise _Limit("max_iter")
        if self.is_out_of_time():
            raise _Limit("time_limit")

    def _pass_on_certificates(self) -> None:
        """An update may give several, and the best stands for them."""
        if (checked := self._engine.checked) and not self._aside:
            self._show(self._iteration, min(checked, key=lambda found: found.gap))
            checked.clear()

    def ask(self, request: Request, workers: Sequence[int] | None = None) -> list[Any]:
        cluster, answers = self._cluster, dict[int, Any]()
        asked = range(self.workers) if workers is None else workers
        cluster.send(dict.fromkeys(asked, request))
        while len(answers) < len(asked):
            replies = cluster.receive(TICK)
            for worker, reply in replies:
                if isinstance(reply, Answered) and request.accepts(reply.answer):
                    answers[worker] = reply.answer
                    self._tally(worker, request, reply)
                else:
                    cluster.replace(worker, "it sent a malformed update")
                    cluster.send({worker: request})
            if not replies:
                self._observer.waiting(self)
                if self.is_out_of_time() and self.certifier.best:
                    raise _Limit("time_limit")
        return [answers[worker] for worker in asked]

    def _tally(self, worker: int, request: Request, reply: Answered) -> None:
        if isinstance(request, Pass):
            tally = self._cluster.credit(worker, useful=True)
            tally.updates += not self._aside
            tally.inner_steps += not self._aside
