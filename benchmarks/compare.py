"""Compares solvers on one problem, one solver at a time, against one optimum."""

import json
import math
import sys
import tempfile
import zlib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from scipy import sparse

from benchmarks.exchange import write_problem
from benchmarks.ladder import TARGET
from benchmarks.problems import Problem
from benchmarks.results import Comparison
from benchmarks.runner import Runner, Trial
from benchmarks.solvers import SOLVERS, Setting, Solver
from benchmarks.timing import Stopwatch, Timing

_OPTIMUM_SECONDS = 120


@dataclass(frozen=True)
class Method:
    repeats: int
    limit: float  # seconds that one fit may take
    retune: bool  # search afresh, not from the setting and tolerance found before
    log: Path  # takes whatever the solvers print


def published_optimum(problem: Problem, folder: Path) -> float | None:
    """The entry of the folder's optima.json, if it has one for this problem at this alpha."""
    path = folder / "optima.json"
    entries = json.loads(path.read_text()) if path.exists() else {}
    entry = entries.get(f"{problem.name}/{'logistic' if problem.loss == 'logistic' else 'lasso'}")
    return entry["objective"] if entry and entry["alpha"] == problem.alpha and entry["l1_ratio"] == 1 else None


def fingerprint(problem: Problem) -> str:
    values = problem.x.data if sparse.issparse(problem.x) else problem.x
    rows, columns = problem.x.shape
    return f"{rows}x{columns}, alpha {problem.alpha:.10g}, crc {zlib.crc32(values, zlib.crc32(problem.y.data)):08x}"


def compare(
    problem: Problem, solvers: Sequence[Solver], method: Method, optimum: float | None, earlier: dict[str, Timing]
) -> Comparison:
    with tempfile.TemporaryDirectory(prefix="adadmm-benchmark-") as name:
        folder = Path(name)
        write_problem(problem, folder)
        optimum = optimum or _find_optimum(problem, folder, method.log)
        timings: dict[str, Timing] = {}
        while pending := [solver for solver in solvers if problem.loss in solver.losses and solver.name not in timings]:
            solver = pending[0]
            with closing(Runner(solver, problem, folder, method.log)) as runner:
                timings[solver.name] = _time(runner, method, optimum, earlier.get(solver.name))
            if runner.least_objective < optimum * (1 - TARGET / 50):
                _say(f"{problem.name}: {solver.name} went below the supposed optimum; timing all solvers again")
                optimum, earlier, timings = runner.least_objective, earlier | timings, {}
    return Comparison(problem.name, fingerprint(problem), optimum, timings)


def _find_optimum(problem: Problem, folder: Path, log: Path) -> float:
    least = math.inf
    for solver in SOLVERS.values():
        if solver.tight:
            with closing(Runner(solver, problem, folder, log)) as runner:
                trial = runner.fit(*solver.tight, _OPTIMUM_SECONDS)
            _say(f"{problem.name}, optimum by {solver.name}: {trial.failure or trial.objective}")
            least = min(least, trial.objective)
    if least == math.inf:
        raise RuntimeError(f"{problem.name}: no solver found an optimum. See {log}, or give it in optima.json.")
    return least


def _time(runner: Runner, method: Method, optimum: float, earlier: Timing | None) -> Timing:
    solver = runner.solver

    def attempt(tol: float, setting: Setting, limit: float) -> Trial:
        trial = runner.fit(tol, setting, limit)
        if trial.seconds < math.inf:
            outcome = f"{trial.seconds:.3f} s, error {trial.objective / optimum - 1:.1e}"
        else:
            outcome = trial.failure or f"over {limit:.3g} s"
        _say(f"{runner.problem.name}, {solver.name} {setting or ''} tol {tol:.0e}: {outcome}")
        return trial

    stopwatch = Stopwatch(attempt, optimum, method.limit)
    usable = earlier and earlier.setting in solver.settings and (earlier.seconds or earlier.ran_out_of_time)
    if method.retune or earlier is None or not usable:
        return stopwatch.measure(solver.settings, solver.guess, method.repeats)
    if earlier.ran_out_of_time and solver.role != "ours":
        stopwatch.patience = 1  # looser tolerances were tried before, and a peer does not change
    return stopwatch.measure([earlier.setting], earlier.tol, method.repeats)


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
