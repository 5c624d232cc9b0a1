"""What the ranks of a script cost over threads. The same file is what each of the two ranks runs."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

import torch.distributed as dist

from benchmarks.problems import NAMES, Problem
from benchmarks.studies.study import Plan, Table
from torch_adadmm import Lasso, LogisticRegression

LIMIT_SECONDS = 1800


def run(plan: Plan) -> Iterator[Table]:
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2", "-m", __name__]
    command = [*torchrun, str(plan.folder.resolve()), str(plan.repeats), str(plan.size)]
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, text=True) as agent:
        try:
            output, _ = agent.communicate(timeout=LIMIT_SECONDS)
        finally:
            agent.terminate()  # unlike SIGKILL, this lets torchrun end its ranks
    if agent.returncode:
        raise RuntimeError("The ranks failed. Their errors are above.")
    yield Table(
        f"The whole of an estimator's `fit`, with default settings, the median of {plan.repeats}.",
        ["problem", "2 threads, s", "2 ranks, s", "ratio"],
        json.loads(output.splitlines()[-1]),
    )


def _row(problem: Problem, rank: int, repeats: int) -> list[str | float]:
    x: Any = problem.x
    half = slice(rank * len(problem.y) // 2, (rank + 1) * len(problem.y) // 2)
    own = x[half], problem.y[half]
    # In turns, so that a change in the machine's load falls on both. The first pair pays for first calls.
    pairs = [
        (_seconds(problem, "threads", None if rank else (x, problem.y)), _seconds(problem, "torchrun", own))
        for _ in range(repeats + 1)
    ]
    threads, ranks = map(median, zip(*pairs[1:], strict=True))
    return [problem.name, threads, ranks, ranks / threads]


def _seconds(problem: Problem, transport: str, rows: tuple[Any, Any] | None) -> float:
    options: dict[str, Any] = {"fit_intercept": problem.fit_intercept, "workers": 2, "transport": transport}
    logistic = LogisticRegression(C=1 / (problem.alpha * len(problem.y)), l1_ratio=problem.l1_ratio, **options)
    dist.barrier()
    start = time.perf_counter()
    if rows is not None:
        (Lasso(problem.alpha, **options) if problem.loss == "squared" else logistic).set_params(device="cpu").fit(*rows)
    return time.perf_counter() - start


if __name__ == "__main__":
    dist.init_process_group("gloo")
    given, own_rank = Plan(Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])), int(os.environ["RANK"])
    table = [_row(given.problem(name), own_rank, given.repeats) for name in NAMES]
    dist.destroy_process_group()
    if not own_rank:
        print(json.dumps(table))
