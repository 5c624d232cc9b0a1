"""The process in which adelie's path is timed. An alarm ends it at the limit, so it saves after every repeat."""

import signal
import sys
import time
from pathlib import Path
from statistics import median

import numpy as np
from scipy import sparse

from benchmarks.adapters import CORES, adelie_path
from benchmarks.exchange import read_problem


def measure(folder: Path, repeats: int, limit: float) -> None:
    problem, alphas = read_problem(folder), np.load(folder / "alphas.npy", allow_pickle=False)
    solve = adelie_path(problem)
    solve(alphas[:2], 1)  # pays for lazy imports
    # Each number of threads gets one try, the likelier first, and the quicker gets the other repeats.
    times: dict[int, list[float]] = {each: [] for each in ((1, CORES) if sparse.issparse(problem.x) else (CORES, 1))}
    threads, deadline = next(iter(times)), time.perf_counter() + limit
    signal.setitimer(signal.ITIMER_REAL, limit)
    while True:
        start = time.perf_counter()
        coefs, intercepts = solve(alphas, threads)
        times[threads].append(time.perf_counter() - start)
        seconds, quicker = min((median(found), each) for each, found in times.items() if found)
        np.savez(folder / "partial.npz", seconds=seconds, coefs=coefs.toarray(), intercepts=intercepts)
        (folder / "partial.npz").replace(folder / "path.npz")
        threads = next((each for each, found in times.items() if not found), quicker)
        if len(times[threads]) == repeats or time.perf_counter() + seconds > deadline:
            return


if __name__ == "__main__":
    measure(Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))
