"""The tuned ADMM's time over that of Newton's method, as round trips grow dearer. It runs on the simulator."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import geometric_mean
from typing import Any
from unittest.mock import patch

from benchmarks.problems import AWKWARD, SHAPES, Problem
from benchmarks.studies.fits import fit
from benchmarks.studies.study import Plan, Table
from torch_adadmm import work
from torch_adadmm.oracle.requests import Tangent
from torch_adadmm.run.driver import Driver
from torch_adadmm.run.result import Report
from torch_adadmm.run.settings import AdmmSettings, DelaySettings

WORKERS = 8
NAMES = tuple(name for name in SHAPES if name not in ("text_hinge", *AWKWARD) and not name.endswith("_mcp"))
LATENCIES = (0, 10)  # passes
LIMITS = AdmmSettings(max_iter=5000)


def run(plan: Plan) -> Iterator[Table]:
    rows: list[list[Any]] = []
    for name in NAMES:
        problem = plan.problem(name)
        with processor_time():
            rows.append([name, *compare(problem)])
    means = [geometric_mean(row[column] for row in rows) for column in range(1, 1 + len(LATENCIES))]
    yield Table(
        f"ADMM's time, with its proof, over Newton's, on {WORKERS} workers. Each request costs its processor time.",
        ["problem", *(f"round trips of {passes} passes" for passes in LATENCIES), "endings"],
        [*rows, ["geometric mean", *means, ""]],
    )


def compare(problem: Problem) -> list[float | str]:
    """The ratio at each latency, and how the runs ended."""
    one_pass, ratios, endings = pass_seconds(problem), list[float | str](), set[str]()
    for passes in LATENCIES:
        delay = DelaySettings(latency=(passes * one_pass,))
        admm, newton = (
            fit(problem, WORKERS, "simulated", method=method, admm=LIMITS, delay=delay) for method in ("admm", "newton")
        )
        ratios.append(_seconds(admm) / _seconds(newton))
        endings |= {admm.status, newton.status}
    return [*ratios, ", ".join(sorted(endings))]


def _seconds(report: Report) -> float:
    return report.solve_seconds + report.proof_seconds


def pass_seconds(problem: Problem) -> float:
    """A worker's, for the loss and its gradient along all columns."""
    found, run_solve = list[float](), Driver.run

    def timing(driver: Any, *arguments: Any) -> None:
        for _ in range(3):
            driver._cluster.gather(Tangent(driver._task.start))
            found.append(driver._cluster.timings.computing(Tangent))
        run_solve(driver, *arguments)

    with patch.object(Driver, "run", timing):
        fit(problem, WORKERS, "simulated", method="newton", admm=AdmmSettings(max_iter=1))
    return min(found)


@contextmanager
def processor_time() -> Iterator[None]:
    """The simulator's clocks run on the time that the work really takes, and not on its charges."""
    opened: list[work.Account | None] = [None]
    since = [time.thread_time()]

    def charge_to(account: work.Account | None) -> work.Account | None:
        before, now = opened[0], time.thread_time()
        if before is not None:
            before.seconds += now - since[0]
        opened[0], since[0] = account, now
        return before

    def take(account: work.Account) -> float:
        charge_to(opened[0])
        seconds, account.seconds = account.seconds, 0.0
        return seconds

    with patch.object(work, "charge_to", charge_to), patch.object(work.Account, "take", take):
        yield
