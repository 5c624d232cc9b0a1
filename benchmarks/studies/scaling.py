"""How time and memory grow with the data, and a run with many more processes than cores."""

import time
from collections.abc import Iterator
from statistics import median

from benchmarks.problems import Problem
from benchmarks.studies.fits import fit
from benchmarks.studies.generated import dense_problem, sparse_problem, stored_bytes
from benchmarks.studies.memory import WORKERS, held_bytes
from benchmarks.studies.study import Plan, Table

CROWD = 32
GROWTH = ("before, s", "after, s", "time ratio", "before, MB", "after, MB", "memory ratio")


def run(plan: Plan) -> Iterator[Table]:
    rows = plan.scaled(50_000)
    dense, sparse = dense_problem(10 * rows, 100), sparse_problem(10 * rows, 500, 50)
    growths = {
        "dense, 10× the rows": (dense_problem(rows, 100), dense),
        "sparse, 10× the rows": (sparse_problem(rows, 500, 50), sparse),
        "sparse, 10× the non-zeros in a row": (sparse_problem(10 * rows, 500, 5), sparse),
    }
    yield Table(
        f"Logistic regression on {WORKERS} workers. The larger problems have {10 * rows:,} rows: of 100 dense columns, "
        f"or with 50 non-zeros in 500 columns. Time is `solve_seconds` on threads, the median of {plan.repeats}. "
        "Memory is a worker process's peak beyond its imports.",
        ["growth", *GROWTH],
        [[name, *growth(*pair, plan.repeats)] for name, pair in growths.items()],
    )
    yield Table(
        "A worker process's peak memory beyond its imports, over the bytes of its shard.",
        ["shard", "MB", "from memory", "from a file"],
        [_overhead(dense), _overhead(sparse)],
    )
    yield _crowd(plan.problem("a9a"), plan.scaled(CROWD))


def growth(small: Problem, large: Problem, repeats: int) -> list[float]:
    before, after = (_seconds(problem, repeats) for problem in (small, large))
    less, more = (max(held_bytes(problem), 1) / 1e6 for problem in (small, large))
    return [before, after, after / before, less, more, more / less]


def _seconds(problem: Problem, repeats: int) -> float:
    reports = [fit(problem, WORKERS, "threads") for _ in range(repeats)]
    if unfinished := [report for report in reports if report.status != "converged"]:
        raise RuntimeError(f"A {problem.name} run did not converge: {unfinished[0].message}")
    return median(report.solve_seconds for report in reports)


def _overhead(problem: Problem) -> list[str | float]:
    shard = stored_bytes(problem.x) / WORKERS
    return [problem.name, shard / 1e6, held_bytes(problem) / shard, held_bytes(problem, from_file=True) / shard]


def _crowd(problem: Problem, workers: int) -> Table:
    start = time.perf_counter()
    report = fit(problem, workers, "processes")
    return Table(
        f"One run of {problem.name} on {workers} worker processes.",
        ["status", "rounds", "`solve_seconds`", "seconds with start and stop"],
        [[report.status, report.rounds, report.solve_seconds, time.perf_counter() - start]],
    )
