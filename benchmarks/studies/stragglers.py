"""What Newton's method gains by going on without late workers, and what that costs when they are even."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean, geometric_mean

from benchmarks import generators
from benchmarks.problems import Problem
from benchmarks.studies.fits import BOUNDED, fit
from benchmarks.studies.generated import dense_problem, sparse_problem
from benchmarks.studies.memory import held_bytes
from benchmarks.studies.study import Plan, Table
from torch_adadmm.run.settings import DelaySettings

WORKERS = 16
ROWS = 30  # every worker is this many times as slow, as if it had more rows. Else the master would set the pace.
LUCK = 4  # times as many seeds where delays are random: a run meets only a few long ones, so its time varies threefold
EVEN = DelaySettings(slowness=(ROWS,))
PAUSES = replace(EVEN, pause_probability=0.02, pause_factor=20)
CLUSTERS = {  # the delays, and the default's `data.replicas`
    "even": (EVEN, 1),
    "`delay.jitter=1`": (replace(EVEN, jitter=(1.0,)), 1),
    "2% of requests take 20 times as long": (PAUSES, 1),
    "the same, with `data.replicas=2`": (PAUSES, 2),
    "one is 10 times slower": (DelaySettings(slowness=(10 * ROWS, ROWS)), 1),
    "a quarter are 3 times slower": (DelaySettings(slowness=(3 * ROWS,) * (WORKERS // 4) + (ROWS,)), 1),
}


def run(plan: Plan) -> Iterator[Table]:
    problems = [_Timed(problem) for problem in _problems(plan)]
    rows: list[list[str | float]] = []
    for name, cluster in CLUSTERS.items():
        ratios = [problem.speed_up("simulated", *cluster, LUCK * plan.repeats) for problem in problems]
        rows.append([name, *ratios, geometric_mean(ratios)])
    yield Table(
        f"The default's speed over that of `method=newton admm.tau=1` without replicas, on {WORKERS} simulated "
        f"workers. With random delays, each time is the mean over {LUCK * plan.repeats} seeds.",
        ["workers", *(each.problem.name for each in problems), "geometric mean"],
        rows,
    )
    yield Table(
        f"The same on {WORKERS} processes, which sleep for the most part, over {plan.repeats} seeds.",
        ["workers", problems[3].problem.name],
        [[name, problems[3].speed_up("processes", *cluster, plan.repeats)] for name, cluster in CLUSTERS.items()],
    )
    yield Table(
        "A worker's peak memory with `data.replicas=2` over that without, each less that on a tiny problem.",
        ["data", "from arrays", "from a file"],
        [
            [each.name, *(held_bytes(each, file, 2) / max(1, held_bytes(each, file)) for file in (False, True))]
            for each in (dense_problem(plan.scaled(100_000), 200), sparse_problem(plan.scaled(200_000), 1000, 50))
        ],
    )


def _problems(plan: Plan) -> Iterator[Problem]:
    yield from map(plan.problem, ("a9a", "news20"))
    yield plan.resized("embedding_softmax", 16_000, 256, classes=30)
    x, y = generators.digit_images(plan.scaled(12_000))
    yield Problem("pixel_softmax", x, y, "softmax", 1 / len(y), l1_ratio=0.0)
    yield plan.resized("click_ridge", 200_000, 70_000)


class _Timed:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._in_step: dict[tuple[str, DelaySettings], float] = {}

    def speed_up(self, transport: str, delay: DelaySettings, replicas: int, seeds: int) -> float:
        seeds = seeds if delay.pause_probability or any(delay.jitter) else 1
        if (transport, delay) not in self._in_step:
            in_step = replace(BOUNDED, tau=1)
            self._in_step[transport, delay] = self._seconds(
                transport, seeds, delay=delay, method="newton", admm=in_step
            )
        return self._in_step[transport, delay] / self._seconds(transport, seeds, delay=delay, replicas=replicas)

    def _seconds(self, transport: str, seeds: int, **options: object) -> float:
        reports = [fit(self.problem, WORKERS, transport, None, seed=seed, **options) for seed in range(seeds)]
        if failed := [report for report in reports if report.status != "converged"]:
            raise RuntimeError(f"{self.problem.name} did not converge: {failed[0].message}")
        return fmean(report.solve_seconds + report.proof_seconds for report in reports)
