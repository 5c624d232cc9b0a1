"""Compares solvers on one problem, one solver at a time, against one optimum."""

import json
import math
import sys
import tempfile
import zlib
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from scipy import sparse

from benchmarks.exchange import write_problem
from benchmarks.ladder import TARGET, nearest_rung
from benchmarks.problems import Problem
from benchmarks.results import Comparison
from benchmarks.runner import Host, Runner, Trial
from benchmarks.solvers import FAVOURITES, SOLVERS, Setting, Solver
from benchmarks.timing import SLOW_SECONDS, Stopwatch, Timing, why_missed

CUTOFF = 1.25  # a peer is given up once a fit takes this many times the fastest peer's time

_OPTIMUM_SECONDS = 120
_LEAST_CUTOFF_SECONDS = 0.3  # shorter fits are cheap to finish, and too noisy to judge by one
_OPTIMUM_MARGIN = 100  # a favourite finds the optimum at a tolerance this much tighter than suffices for the target


@dataclass(frozen=True)
class Method:
    repeats: int
    limit: float  # seconds that one fit may take
    retune: bool  # search afresh, not from the setting and tolerance found before
    cutoff: bool  # give up on peers that are behind the fastest, and do not repeat slow fits


def published_optimum(problem: Problem, folder: Path) -> float | None:
    """The entry of the folder's optima.json, if it has one for this problem at this alpha."""
    if problem.loss not in ("logistic", "squared") or problem.l1_ratio != 1 or not problem.fit_intercept:
        return None
    path = folder / "optima.json"
    entries = json.loads(path.read_text()) if path.exists() else {}
    entry = entries.get(f"{problem.name}/{'logistic' if problem.loss == 'logistic' else 'lasso'}")
    return entry["objective"] if entry and entry["alpha"] == problem.alpha and entry["l1_ratio"] == 1 else None


def fingerprint(problem: Problem) -> str:
    values = problem.x.data if sparse.issparse(problem.x) else problem.x
    rows, columns = problem.x.shape
    crc = zlib.crc32(values, zlib.crc32(problem.y.data))
    model = f"{problem.loss}, alpha {problem.alpha:.10g}, l1_ratio {problem.l1_ratio:g}"
    model += ", MCP" * problem.mcp
    model += f", groups of {problem.group_size}" * (problem.group_size > 1)
    return f"{rows}x{columns}, {model}, {'' if problem.fit_intercept else 'no '}intercept, crc {crc:08x}"


def compare(
    problem: Problem,
    solvers: Sequence[Solver],
    hosts: Mapping[str, Host],
    method: Method,
    optimum: float | None,
    earlier: dict[str, Timing],
) -> Comparison:
    """`hosts` has one for every solver: the optimum is a peer's even if no peer is timed."""
    with tempfile.TemporaryDirectory(prefix="adadmm-benchmark-") as name:
        folder = Path(name)
        write_problem(problem, folder)
        runners = [Runner(hosts[solver.name], problem, folder) for solver in _likeliest_first(problem, earlier)]
        chosen = [runner for runner in runners if runner.solver in solvers]
        found = Comparison(problem.name, fingerprint(problem), optimum or _find_optimum(runners, chosen, method))
        earlier = {} if method.retune else earlier
        while runner := next((each for each in chosen if each.solver.name not in found.timings), None):
            name = runner.solver.name
            with closing(runner):
                found.timings[name] = _time(runner, method, found, earlier.get(name))
                if runner.solver.role == "ours":
                    found.default = _time_default(runner, method, found.optimum)
            if runner.least_objective < found.optimum:
                earlier = earlier | found.timings
                found = lowered(found, runner.least_objective)
    return found


def lowered(found: Comparison, optimum: float) -> Comparison:
    """With its errors measured from a lower optimum, and without the timings that then miss the target."""

    def moved(timing: Timing) -> Timing:
        if timing.error is None:
            return timing
        return replace(timing, error=(1 + timing.error) * found.optimum / optimum - 1)

    timings = {name: moved(timing) for name, timing in found.timings.items()}
    kept = {name: timing for name, timing in timings.items() if not timing.seconds or (timing.error or 0) <= TARGET}
    if len(kept) < len(timings):  # the peers that were cut short were held to a time that no longer stands
        kept = {name: timing for name, timing in kept.items() if timing.seconds or SOLVERS[name].role != "peer"}
    return replace(found, optimum=optimum, timings=kept, default=found.default and moved(found.default))


def _likeliest_first(problem: Problem, earlier: dict[str, Timing]) -> list[Solver]:
    """The solvers that take the problem: ours, then the peers by their earlier times or with the favourite ahead."""
    favourite = FAVOURITES.get(problem.name)

    def rank(solver: Solver) -> tuple[int, float, bool]:
        seconds = earlier[solver.name].median if solver.name in earlier else math.inf
        role = ("ours", "peer", "distributed").index(solver.role)
        return role, seconds, favourite is None or favourite.solver != solver.name

    return sorted((solver for solver in SOLVERS.values() if solver.settings(problem)), key=rank)


def _start(runner: Runner) -> tuple[list[Setting], float, bool]:
    """The settings, the first tolerance, and whether they are those of the problem's favourite."""
    settings, favourite = runner.solver.settings(runner.problem), FAVOURITES.get(runner.problem.name)
    if favourite is None or favourite.solver != runner.solver.name:
        return settings, runner.solver.guess, False
    return sorted(settings, key=lambda setting: setting != favourite.setting), favourite.tol, True


def _find_optimum(runners: Sequence[Runner], chosen: Sequence[Runner], method: Method) -> float:
    """The least of the first peer to finish at a tight tolerance and, if it is timed and keeps up, of ours."""

    def tight(runner: Runner, limit: float) -> Trial:
        settings, guess, is_favourite = _start(runner)
        tol = guess / _OPTIMUM_MARGIN if is_favourite else runner.solver.tight
        with closing(runner):
            return _attempt(runner, None, tol, settings[0], limit)

    trials = (tight(each, max(_OPTIMUM_SECONDS, method.limit)) for each in runners if each.solver.role == "peer")
    peer = next((trial for trial in trials if trial.objective < math.inf), None)
    if peer is None:
        name = runners[0].problem.name
        raise RuntimeError(f"{name}: no peer found an optimum. See solvers.log, or give it in optima.json.")
    ours = [tight(runner, max(peer.seconds, SLOW_SECONDS)) for runner in chosen if runner.solver.role == "ours"]
    return min(trial.objective for trial in (peer, *ours))


def _time(runner: Runner, method: Method, found: Comparison, earlier: Timing | None) -> Timing:
    is_ours, limit = runner.solver.role == "ours", method.limit
    if method.cutoff and runner.solver.role == "peer" and (fastest := found.fastest_peer()):
        limit = min(limit, max(CUTOFF * found.timings[fastest].median, _LEAST_CUTOFF_SECONDS))
    is_cut = limit < method.limit
    stopwatch = Stopwatch(partial(_attempt, runner, found.optimum), found.optimum, limit, hurried=method.cutoff)
    settings, guess, is_favourite = _start(runner)
    # A peer that was cut short may not have had the time to show its best setting.
    if earlier and earlier.setting in settings and not earlier.failed and (earlier.seconds or method.cutoff):
        if not is_ours:  # looser tolerances were tried before, and a peer does not change
            stopwatch.patience, stopwatch.loosest = 1, nearest_rung(earlier.tol) if earlier.seconds else 0
        return stopwatch.measure([earlier.setting], earlier.tol, method.repeats)
    if is_cut and limit > SLOW_SECONDS:
        settings, stopwatch.patience = settings[: runner.solver.contenders], 1
    return stopwatch.measure(settings, guess, method.repeats, screen=not (is_cut or is_favourite))


def _time_default(runner: Runner, method: Method, optimum: float) -> Timing:
    trials: list[Trial] = []
    for _ in range(method.repeats):
        trials.append(trial := _attempt(runner, optimum, None, {}, method.limit))
        if trial.seconds == math.inf:
            return Timing({}, 0, note=why_missed(trial, method.limit))
        if method.cutoff and trial.seconds > SLOW_SECONDS:
            break
    return Timing({}, 0, [trial.seconds for trial in trials], max(trial.objective for trial in trials) / optimum - 1)


def _attempt(runner: Runner, optimum: float | None, tol: float | None, setting: Setting, limit: float) -> Trial:
    trial = runner.fit(tol, setting, limit)
    if trial.seconds == math.inf:
        outcome = trial.failure or f"over {limit:.3g} s"
    elif optimum:
        outcome = f"{trial.seconds:.3f} s, error {trial.objective / optimum - 1:.1e}"
    else:
        outcome = f"{trial.seconds:.3f} s, objective {trial.objective:.12g}"
    tolerance = f"tol {tol:.0e}" if tol else "default tol"
    _say(f"{runner.problem.name}, {runner.solver.name} {setting or ''} {tolerance}: {outcome}")
    return trial


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
