"""Trains many times under random faults, and checks that no run is wrong, hangs or leaves a process."""

import argparse
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean

from benchmarks.soak.faults import PHASES
from benchmarks.soak.job import Failure
from benchmarks.soak.long import run_long
from benchmarks.soak.plan import Kind, Plan
from benchmarks.soak.problem import CrossValidation, Hinge, Problem
from benchmarks.soak.trial import Trial


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("--data", type=Path, help="a LIBSVM file with two classes, such as a9a (default: generated)")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0, help="of the first run; the next has one more")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    parser.add_argument("--hosts", action="store_true", help="make each node a network namespace (needs root)")
    parser.add_argument("--long", action="store_true", help="look for leaks in one run of 100,000 iterations")
    arguments = parser.parse_args()
    if min(arguments.runs, arguments.jobs) < 1:
        parser.error("--runs and --jobs must be 1 or more")
    if arguments.data and not arguments.data.is_file():
        parser.error(f"{arguments.data} is not a file")

    signal.signal(signal.SIGTERM, _unwind)
    folder = Path(tempfile.mkdtemp(prefix="soak-"))
    problem = Problem.read(arguments.data, 1e-4) if arguments.data else Problem.generate(folder / "rows.libsvm")
    try:
        if arguments.long:
            run_long(problem, folder, iterations=100_000)
        else:
            seeds = range(arguments.seed, arguments.seed + arguments.runs)
            run_many(problem, folder, seeds, arguments.jobs, Plan.across_hosts if arguments.hosts else Plan.of)
    except Failure as failure:
        print(f"FAILED: {failure}. The logs are in {folder}.")
        return 1
    shutil.rmtree(folder)
    return 0


def _unwind(number: int, _: object) -> None:
    """A job has a session of its own, so only unwinding ends it. A second signal must not cut that short."""
    signal.signal(number, lambda *_: None)
    sys.exit(128 + number)


def run_many(problem: Problem, folder: Path, seeds: range, jobs: int, plan_of: Callable[[int], Plan] = Plan.of) -> None:
    began = time.monotonic()
    print(f"scikit-learn's optimum is {problem.optimum():.10f}.", flush=True)
    rows = Problem.generate(folder / "small.libsvm")  # the judges of these two would take long on a large file
    problems = {Kind.HINGE: Hinge.read(rows.path, 1e-2), Kind.FOLDS: CrossValidation.read(rows.path, rows.alpha)}
    problems[Kind.RANK_FOLDS], trials = problems[Kind.FOLDS], {}
    for seed in seeds:
        plan, draws = plan_of(seed), random.Random(f"workers {seed}")
        trials[seed] = Trial(plan, problems.get(plan.kind, problem), folder / f"seed-{seed}", draws)
    with ThreadPoolExecutor(jobs) as pool:
        passed = list(pool.map(_attempt, trials, trials.values()))
    _print_faults(list(trials.values()))
    _print_kinds(list(trials.values()))
    launches = sum(trial.launches for trial in trials.values())
    worst = max(abs(trial.excess) for trial in trials.values())
    print(f"{sum(passed)} of {len(seeds)} runs passed, in {launches} launches and {time.monotonic() - began:.0f} s.")
    print(f"The worst model is {worst:.1e} off the optimum.")
    if failed := [seed for seed, good in zip(seeds, passed, strict=True) if not good]:
        raise Failure(f"seeds {failed}; repeat one with --runs 1 --seed {failed[0]}")


def _attempt(seed: int, trial: Trial) -> bool:
    try:
        trial.run()
    except Failure as failure:
        passed, verdict = False, f"FAILED, it {failure}"
    else:
        passed, verdict = True, f"{trial.excess:.1e} off the optimum"
        shutil.rmtree(trial.folder)
    faults = [f"{fault.blow.label} ({fault.phase})" for fault in trial.struck] or ["no fault in time"]
    faults += ["a worker is slow"] * trial.plan.slow_worker + ["workers pause"] * trial.plan.pauses
    kind = trial.plan.kind.value + ", local solves" * trial.plan.local_solves
    print(f"seed {seed} ({kind}): {verdict}; {', '.join(faults)}", flush=True)
    return passed


def _print_kinds(trials: list[Trial]) -> None:
    print("| kind | runs | with a slow worker | faults struck | of | mean CPU seconds |\n|---|---|---|---|---|---|")
    for kind in Kind:
        if own := [trial for trial in trials if trial.plan.kind is kind]:
            slow = sum(trial.plan.slow_worker for trial in own)
            struck, drawn = sum(len(trial.struck) for trial in own), sum(len(trial.plan.faults) for trial in own)
            seconds = mean(trial.cpu_seconds for trial in own)
            print(f"| {kind.value} | {len(own)} | {slow} | {struck} | {drawn} | {seconds:.1f} |")
    print()


def _print_faults(trials: list[Trial]) -> None:
    counts = Counter((fault.blow.label, fault.phase) for trial in trials for fault in trial.struck)
    print(f"\n| fault | {' | '.join(PHASES)} |\n|---|{'---|' * len(PHASES)}")
    for name in sorted({name for name, _ in counts}):
        print(f"| {name} | {' | '.join(str(counts[name, phase]) for phase in PHASES)} |")
    print()


if __name__ == "__main__":
    sys.exit(main())
