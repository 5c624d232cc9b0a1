"""The process in which one solver is timed. It answers each line of JSON on standard input with one of its own."""

import gc
import json
import os
import signal
import sys
import time
import traceback
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.exchange import read_problem
from benchmarks.problems import Problem, zeroing_alpha
from benchmarks.solvers import SOLVERS, Solver


def serve(solver: Solver, folder: Path) -> None:
    # Solvers print, also from compiled code, so the replies get the real standard output to themselves.
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    warnings.simplefilter("ignore")

    def reply(**message: Any) -> None:
        print(json.dumps(message), file=replies, flush=True)

    try:
        problem = read_problem(folder)
        _warm_up(solver, problem)
        fit = solver.adapter(problem)
    except Exception as error:
        reply(failure=_describe(error))
        return
    reply()
    for line in sys.stdin:
        request = json.loads(line)
        gc.collect()
        # Ends a fit that runs on after the parent, which enforces the limit, has been killed.
        signal.alarm(int(request["limit"]) + 30)
        try:
            start = time.perf_counter()
            coef, intercept = fit(request["tol"], **request["setting"])
            seconds = time.perf_counter() - start
            reply(seconds=seconds, coef=np.ravel(coef).tolist(), intercept=np.asarray(intercept).item())
        except Exception as error:
            reply(failure=_describe(error))
        signal.alarm(0)


def _warm_up(solver: Solver, problem: Problem) -> None:
    """Fit a small sample of the same layout, which pays for lazy imports and compilation."""
    rows, columns = problem.x.shape
    every, kept = slice(None, None, max(1, rows // 2000)), slice(None, None, max(1, columns // 50))
    x, y = problem.x[every][:, kept].copy(), problem.y[every].copy()
    sample = replace(problem, x=x, y=y, alpha=0.1 * zeroing_alpha(x, y, problem.loss) or problem.alpha)
    # The sample may be degenerate; a fault that is the solver's own will show again on the whole problem.
    with suppress(Exception):
        solver.adapter(sample)(10 * solver.guess, **solver.settings[0])


def _describe(error: Exception) -> str:
    traceback.print_exception(error)
    return f"{type(error).__name__}: {error}".splitlines()[0][:160]


if __name__ == "__main__":
    serve(SOLVERS[sys.argv[1]], Path(sys.argv[2]))
