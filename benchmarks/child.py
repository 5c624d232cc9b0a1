"""The processes in which one solver is timed. Each line of JSON on standard input is answered with one of theirs.

A host imports the solver's library once for the whole run. For each problem it forks a fitter, which takes over the
conversation until it ends. A fit is cut short by the end of its fitter, and another fork is then all that is needed.
"""

import gc
import importlib
import json
import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.exchange import read_problem
from benchmarks.problems import Problem, zeroing_alpha
from benchmarks.solvers import SOLVERS, Solver


def host(solver: Solver) -> None:
    # Solvers print, also from compiled code, so the replies get the real standard output to themselves.
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    warnings.simplefilter("ignore")

    def reply(**message: Any) -> None:
        print(json.dumps(message), file=replies, flush=True)

    for line in sys.stdin:
        request = json.loads(line)
        if "folder" not in request:  # meant for a fitter that died before reading it
            continue
        folder = Path(request["folder"])
        with suppress(Exception):  # the fitter will meet the same fault, and report it
            for module in solver.imports:
                importlib.import_module(module)
            if solver.compiles:
                _warm_up(solver, read_problem(folder))
        if not (fitter := os.fork()):
            try:
                os.setpgid(0, 0)
                reply(fitter=os.getpid())
                _serve(solver, folder, reply)
            finally:
                os._exit(0)
        _, status = os.waitpid(fitter, 0)
        with suppress(ProcessLookupError):
            os.killpg(fitter, signal.SIGKILL)  # Spark leaves a JVM and workers behind
        reply(ended=os.waitstatus_to_exitcode(status))


def _serve(solver: Solver, folder: Path, reply: Callable[..., None]) -> None:
    os.environ["SPARK_LOCAL_DIRS"] = str(folder)
    try:
        problem = read_problem(folder)
        _warm_up(solver, problem)
        fit = solver.adapter(problem)
    except Exception as error:
        reply(failure=_describe(error))
        return
    gc.freeze()  # spares the collections below the libraries' own objects
    reply()
    for line in sys.stdin:
        request = json.loads(line)
        gc.collect()
        try:
            signal.setitimer(signal.ITIMER_REAL, request["limit"])  # ends this process, even within compiled code
            start = time.perf_counter()
            coef, intercept = fit(request["tol"], **request["setting"])
            seconds = time.perf_counter() - start
            signal.setitimer(signal.ITIMER_REAL, 0)
            np.savez(folder / "model.npz", coef=coef, intercept=intercept)
            reply(seconds=seconds)
        except Exception as error:
            signal.setitimer(signal.ITIMER_REAL, 0)
            reply(failure=_describe(error))


def _warm_up(solver: Solver, problem: Problem) -> None:
    """Fit a small sample of the same layout, which pays for lazy imports and compilation."""
    rows, columns = problem.x.shape
    every, kept = slice(None, None, max(1, rows // 500)), slice(None, None, max(1, columns // 50))
    x, y = problem.x[every][:, kept].copy(), problem.y[every].copy()
    sample = replace(problem, x=x, y=y, alpha=0.1 * zeroing_alpha(x, y, problem.loss) or problem.alpha)
    # The sample may be degenerate; a fault that is the solver's own will show again on the whole problem.
    with suppress(Exception):
        solver.adapter(sample)(10 * solver.guess, **solver.settings(problem)[0])


def _describe(error: Exception) -> str:
    traceback.print_exception(error)
    return f"{type(error).__name__}: {error}".splitlines()[0][:160]


if __name__ == "__main__":
    host(SOLVERS[sys.argv[1]])
