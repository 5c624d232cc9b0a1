"""How near a pass over a shard comes to the speed of memory, and how much crosses the network."""

import time
from collections.abc import Callable, Iterator
from statistics import median

import torch

from benchmarks.problems import NAMES, Problem
from benchmarks.studies.fits import settings_for, shards
from benchmarks.studies.generated import dense_problem, sparse_problem, stored_bytes
from benchmarks.studies.meter import metered
from benchmarks.studies.study import Plan, Table
from torch_adadmm.problems.linear.supervised import Supervised
from torch_adadmm.problems.shards.shard import Shard
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.requests import Load
from torch_adadmm.run.solve import running

WORKERS = 2
COLUMNS = 500


def run(plan: Plan) -> Iterator[Table]:
    yield Table(
        "One pass for the logistic loss and its gradient on one core, beside a plain read of as many bytes. "
        f"The shard's bytes count once, however often the pass reads them. The median of {plan.repeats}.",
        ["shard", "MB", "pass, ms", "pass, GB/s", "plain read, GB/s", "share"],
        [
            _pass(dense_problem(plan.scaled(200_000), COLUMNS), plan.repeats),
            _pass(sparse_problem(plan.scaled(1_000_000), COLUMNS, 50), plan.repeats),
        ],
    )
    yield Table(
        f"Kilobytes between the master and one of {WORKERS} workers, as the codec writes them.",
        ["problem", "to it, median round", "from it, median round", "both, largest round", "other", "whole run"],
        [_traffic(plan.problem(name)) for name in NAMES],
    )


def _pass(problem: Problem, repeats: int) -> list[str | float]:
    settings, size = settings_for(problem, 1, "simulated"), stored_bytes(problem.x)
    shard = Shard(shards(problem, 1)[0], 0, settings)
    with running([shard], settings, Observer()) as cluster:
        torch.set_num_threads(1)  # a lone worker has taken all the cores
        cluster.load(Load())
        Supervised(cluster, settings, classes=(0, 1))  # gives the shard its objective
        point = torch.full((shard.objective.size,), 0.01, dtype=torch.float64)
        seconds = _seconds(lambda: shard.objective.evaluate(point.clone()), repeats)  # a known point is not read again
        plain = torch.ones(size // 8, dtype=torch.float64)
        read = min(_seconds(plain.sum, repeats), _seconds(lambda: plain @ plain, repeats))
    name = f"{problem.name}, {len(problem.y):,} × {COLUMNS}"
    return [name, size / 1e6, 1e3 * seconds, size / seconds / 1e9, size / read / 1e9, f"{read / seconds:.0%}"]


def _seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return median(times[1:])


def _traffic(problem: Problem) -> list[str | float]:
    exchanges = metered(problem, WORKERS)[1].exchanges
    solves = [one for one in exchanges if one.iterating]
    counts = (
        median(one.sent for one in solves),
        median(one.received for one in solves),
        max(one.sent + one.received for one in solves),
        sum(one.sent + one.received for one in exchanges if not one.iterating) / WORKERS,
        sum(one.sent + one.received for one in exchanges) / WORKERS,
    )
    return [problem.name, *(count / 1e3 for count in counts)]
