"""What worker processes cost over threads."""

from collections.abc import Iterator

from benchmarks.problems import NAMES
from benchmarks.studies.fits import endings, fit, rounds, seconds
from benchmarks.studies.study import Plan, Table


def run(plan: Plan) -> Iterator[Table]:
    yield Table(
        f"`solve_seconds` with 2 workers and default settings, the median of {plan.repeats}.",
        ["problem", "threads, s", "processes, s", "ratio", "rounds on threads", "rounds on processes", "status"],
        [_row(plan, name) for name in NAMES],
    )


def _row(plan: Plan, name: str) -> list[str | float]:
    problem = plan.problem(name)
    fit(problem, 2, "threads")  # this process pays for its first calls once; a worker process does in every run
    # In turns, so that a change in the machine's load falls on both.
    pairs = [(fit(problem, 2, "threads"), fit(problem, 2, "processes")) for _ in range(plan.repeats)]
    threads, processes = zip(*pairs, strict=True)
    times = seconds(threads), seconds(processes)
    return [name, *times, times[1] / times[0], rounds(threads), rounds(processes), endings(threads + processes)]
