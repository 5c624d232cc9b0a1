"""One long run, in which no process may gain memory, threads or open files."""

import time
from pathlib import Path
from statistics import median_low
from typing import NamedTuple, Self

import psutil

from benchmarks.soak.job import ADADMM, SECONDS, Failure, Job
from benchmarks.soak.problem import Problem

WARM_UP = 10_000  # iterations before the first sample
WINDOW = 5  # samples at each end; their median hides a file that was open for a moment
MEMORY_SLACK = 2.0  # MB, which is 20 bytes an iteration over 100,000
# So large a ρ makes every step a small gain: the run neither converges nor stalls.
SLOW = ["problem=lasso", "admm.rho=1e4", "admm.tol=1e-12", "workers=2", "checkpoint.seconds=1", "worker_timeout=10"]


class Usage(NamedTuple):
    megabytes: float
    threads: int
    files: int

    @classmethod
    def of(cls, process: psutil.Process) -> Self:
        return cls(process.memory_info().rss / 1e6, process.num_threads(), process.num_fds())


def run_long(problem: Problem, folder: Path, iterations: int) -> None:
    limit = 10 * (WARM_UP + iterations)  # out of reach: a signal ends the run, once it has been measured
    with Job([ADADMM, f"data.path='{problem.path}'", *SLOW, f"admm.max_iter={limit}"], folder) as job:
        _advance(job, WARM_UP)
        processes = {"master": job.master, "fork server": job.servers()[0]}
        processes |= {f"worker {number}": worker for number, worker in enumerate(job.workers())}
        first, before = job.result(), _sample(processes)
        _advance(job, first["iterations"] + iterations)
        last, after = job.result(), _sample(processes)
        job.master.terminate()
        job.finish()
    seconds = last["solve_seconds"] - first["solve_seconds"]
    print(f"From iteration {first['iterations']:,} to {last['iterations']:,}, in {seconds:.0f} s:\n")
    print("| process | resident MB | threads | open files |\n|---|---|---|---|")
    grown = []
    for name in processes:
        old, new = before[name], after[name]
        memory = f"{old.megabytes:.1f} → {new.megabytes:.1f}"
        print(f"| {name} | {memory} | {old.threads} → {new.threads} | {old.files} → {new.files} |")
        if new.megabytes > old.megabytes + MEMORY_SLACK or new.threads > old.threads or new.files > old.files:
            grown.append(name)
    if grown:
        raise Failure(f"these grew: {', '.join(grown)}")


def _advance(job: Job, goal: int) -> None:
    """Waits for an iteration for as long as the run keeps moving."""
    reached, deadline = 0, time.monotonic() + SECONDS
    while reached < goal:
        if not job.running():
            raise Failure(f"ended before iteration {goal:,}: {job.result().get('message')}")
        if time.monotonic() > deadline:
            raise Failure(f"hung at iteration {reached:,}")
        time.sleep(0.2)
        if (now := job.result().get("iterations", 0)) > reached:
            reached, deadline = now, time.monotonic() + SECONDS


def _sample(processes: dict[str, psutil.Process]) -> dict[str, Usage]:
    samples: dict[str, list[Usage]] = {name: [] for name in processes}
    for _ in range(WINDOW):
        for name, process in processes.items():
            samples[name].append(Usage.of(process))
        time.sleep(0.1)
    return {name: Usage(*map(median_low, zip(*usages, strict=True))) for name, usages in samples.items()}
