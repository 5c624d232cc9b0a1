"""How the simulator's charges divide a solve, beside the processor time that the same work took."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from statistics import median
from typing import Any
from unittest.mock import patch

from benchmarks.problems import Problem
from benchmarks.studies.fits import fit
from benchmarks.studies.study import Plan, Table
from torch_adadmm import work
from torch_adadmm.methods.admm.block_rule import LocalBlocks
from torch_adadmm.methods.admm.metric_rule import FittedMetric
from torch_adadmm.oracle.row_requests import Expand, FormBlockDiagonal, FormHessian, RowRequest
from torch_adadmm.run.driver import Driver
from torch_adadmm.run.worker.node import Node

WORKERS = 4
PARTS = ("passes", "Hessians", "master")


class Books:
    """Gives each second, measured and charged, to the innermost part that is running."""

    def __init__(self) -> None:
        self.measured, self.charged = Counter[str](), Counter[str]()
        self._running: list[str] = []
        self._time, self._total, self.taken = time.thread_time(), 0.0, 0.0

    @contextmanager
    def part(self, name: str) -> Iterator[None]:
        self._settle()
        self._running.append(name)
        try:
            yield
        finally:
            self._settle()
            self._running.pop()

    def _settle(self) -> None:
        account = work.charge_to(None)
        work.charge_to(account)
        now = time.thread_time()
        if account:
            account.take()  # it is counted there. The virtual clock misses it, which moves only the arrivals.
        if self._running:
            self.measured[self._running[-1]] += now - self._time  # type: ignore[assignment]
            self.charged[self._running[-1]] += self.taken - self._total  # type: ignore[assignment]
        self._time, self._total = now, self.taken


def run(plan: Plan) -> Iterator[Table]:
    problems = [
        plan.problem("a9a"),
        plan.resized("digit_softmax", 20_000, 200),
        plan.resized("embedding_softmax", 20_000, 384),
    ]
    rows = []
    for problem in problems:
        for method in ("newton", "admm"):
            books = [_keep_books(problem, method) for _ in range(plan.repeats)]
            measured = [median(each.measured[part] for each in books) for part in PARTS]
            charged = [books[0].charged[part] for part in PARTS]
            rows.append([problem.name, method, sum(measured), sum(charged), *_shares(measured, charged)])
    yield Table(
        f"Processor seconds of {WORKERS} workers and the master, and each part's share: measured, then charged.",
        ["problem", "method", "measured, s", "charged, s", *PARTS],
        rows,
    )


def _shares(measured: Sequence[float], charged: Sequence[float]) -> list[str]:
    return [
        f"{real / sum(measured):.0%}, {model / sum(charged):.0%}" for real, model in zip(measured, charged, strict=True)
    ]


def _keep_books(problem: Problem, method: str) -> Books:
    books, take = Books(), work.Account.take

    def taking(account: work.Account) -> float:
        books.taken += (seconds := take(account))
        return seconds

    def within(function: Callable[..., Any], part: Callable[..., str]) -> Callable[..., Any]:
        def wrapped(*arguments: Any, **options: Any) -> Any:
            with books.part(part(*arguments)):
                return function(*arguments, **options)

        return wrapped

    def of_request(request: RowRequest, _: Node) -> str:
        return "Hessians" if isinstance(request, FormHessian | FormBlockDiagonal | Expand) else "passes"

    with (
        patch.object(work.Account, "take", taking),
        patch.object(Node, "__call__", within(Node.__call__, lambda *_: "passes")),
        patch.object(RowRequest, "answer", within(RowRequest.answer, of_request)),
        patch.object(FittedMetric, "_refresh", within(FittedMetric._refresh, lambda *_: "Hessians")),
        patch.object(LocalBlocks, "_refresh", within(LocalBlocks._refresh, lambda *_: "Hessians")),
        patch.object(Driver, "run", within(Driver.run, lambda *_: "master")),
    ):
        fit(problem, WORKERS, "simulated", method=method)
    return books
