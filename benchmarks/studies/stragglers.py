"""What asynchrony gains when workers are uneven, and what it costs when they are not."""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks.problems import Problem
from benchmarks.studies.fits import BOUNDED, endings, fit, rounds, seconds
from benchmarks.studies.generated import dense_problem, sparse_problem
from benchmarks.studies.memory import held_bytes
from benchmarks.studies.study import LARGE, Plan, Table
from torch_adadmm.run.settings import DelaySettings

WORKERS = 8
WAIT = 0.02  # seconds in each local solve. Waiting needs no core, so a few cores can play 8 machines.
LUCK = 8  # times as many seeds where pauses are random: a run meets only a few, so its time varies threefold
DELAYS = {
    "even": DelaySettings((WAIT,)),
    "one is 10× slower": DelaySettings((10 * WAIT,) + (WAIT,) * (WORKERS - 1)),
    "10% of solves are 20× slower": DelaySettings((WAIT,), pause_probability=0.1, pause_seconds=19 * WAIT),
}
REPLICATED = [*((name, 2) for name in DELAYS), (list(DELAYS)[-1], 3)]
LONG_WAIT = 0.05  # their passes take longer, and 8 of them share the cores
ONE_SLOW = DelaySettings((10 * LONG_WAIT,) + (LONG_WAIT,) * (WORKERS - 1))


def run(plan: Plan) -> Iterator[Table]:
    problem, header = (
        plan.problem("a9a"),
        ["default, s", "τ = 1, s", "speed-up", "rounds by default", "rounds with τ = 1"],
    )
    yield Table(
        f"`solve_seconds` for a9a on {WORKERS} processes that wait {WAIT} s in each local solve, "
        f"the median over {plan.repeats} seeds, or {LUCK * plan.repeats} with random pauses.",
        ["workers", *header, "status"],
        [[name, *_compare(problem, delay, plan.repeats)] for name, delay in DELAYS.items()],
    )
    yield Table(
        "The same with `data.replicas`, beside τ = 1 without.",
        ["workers", "replicas", "with them, s", "τ = 1, s", "speed-up", "rounds", "rounds with τ = 1", "status"],
        [[name, count, *_compare(problem, DELAYS[name], plan.repeats, count)] for name, count in REPLICATED],
    )
    yield Table(
        "A worker's peak memory with `data.replicas=2` over that without, each less that on a tiny problem.",
        ["data", "from arrays", "from a file"],
        [
            [each.name, *(held_bytes(each, file, 2) / max(1, held_bytes(each, file)) for file in (False, True))]
            for each in (dense_problem(plan.scaled(100_000), 200), sparse_problem(plan.scaled(200_000), 1000, 50))
        ],
    )
    yield Table(
        f"Large models without replicas, with one worker 10× slower and a wait of {LONG_WAIT} s.",
        ["problem", *header, "status"],
        [[name, *_compare(plan.problem(name), ONE_SLOW, plan.repeats)] for name in LARGE],
    )


def _compare(problem: Problem, delay: DelaySettings, seeds: int, replicas: int = 1) -> list[str | float]:
    seeds *= LUCK if delay.pause_probability else 1
    rules = (BOUNDED, replicas), (replace(BOUNDED, tau=1), 1)
    pairs = [
        [fit(problem, WORKERS, "processes", admm=admm, delay=delay, seed=seed, replicas=n) for admm, n in rules]
        for seed in range(seeds)
    ]
    default, in_step = zip(*pairs, strict=True)
    times = seconds(default), seconds(in_step)
    return [*times, times[1] / times[0], rounds(default), rounds(in_step), endings(default + in_step)]
