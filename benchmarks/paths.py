"""What a warm-started path costs, beside one cold fit at its smallest alpha and beside adelie's path."""

import math
import signal
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import numpy as np
from scipy import sparse

from benchmarks.exchange import write_problem
from benchmarks.problems import Problem, zeroing_alpha
from benchmarks.runner import PEERS_PYTHON, ROOT
from benchmarks.studies.fits import settings_for
from benchmarks.studies.study import Table
from torch_adadmm.data import Rows
from torch_adadmm.errors import Interrupted
from torch_adadmm.estimators.shards import shards_of
from torch_adadmm.problems.linear.supervised import Supervised
from torch_adadmm.problems.train import holding
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.settings import AdmmSettings

NAMES = ("a9a", "w8a", "news20", "tall_lasso")
LENGTH = 50
WORKERS = 2
TIGHT = 1e-8  # the gap of the path that errors are measured from

_START_SECONDS = 300
_SETTLE_SECONDS = 0.15  # BLAS threads spin for a while after the objectives are worked out


@dataclass(frozen=True)
class Timed:
    seconds: float
    coefs: np.ndarray  # (alphas, columns)
    intercepts: np.ndarray
    converged: bool = True


class Deadline(Observer):
    """Ends a whole path, where admm.time_limit would go on to each of the remaining alphas."""

    def __init__(self, seconds: float) -> None:
        super().__init__()
        self._end = time.perf_counter() + seconds

    def interrupted(self) -> bool:
        return time.perf_counter() > self._end


def table(rows: list[list[str | float]], repeats: int) -> Table:
    return Table(
        f"A path of {LENGTH} alphas, from the smallest that zeroes the model to the problem's, and a cold fit at the "
        f"last. Default tolerances; {WORKERS} workers on threads. The median of {repeats}, or for adelie of as many as "
        "fit into --limit. An error is the path's worst objective / optimum − 1.",
        ["problem", "cold fit, s", "path, s", "path / cold", "error", "adelie's path, s", "its error", "ours / adelie"],
        rows,
    )


def row(problem: Problem, repeats: int, limit: float, log: Path) -> list[str | float]:
    if problem.loss not in ("logistic", "squared") or problem.l1_ratio != 1 or problem.group_size > 1:
        raise ValueError(f"{problem.name}: --paths takes only the lasso and two-class L1 logistic regression.")
    alphas = np.geomspace(zeroing_alpha(problem.x, problem.y, problem.loss), problem.alpha, LENGTH)
    tight = None
    with suppress(Interrupted):  # first, so that it is the warm-up too
        tight = ours(problem, alphas, AdmmSettings(tol=TIGHT), limit)
    admm = AdmmSettings()
    try:
        pairs = [(ours(problem, alphas[-1:], admm, limit), ours(problem, alphas, admm, limit)) for _ in range(repeats)]
    except Interrupted:
        return [problem.name, "", f"not there in {limit:g} s", "", "", "", "", ""]
    colds, paths = zip(*pairs, strict=True)
    peer = _adelie(problem, alphas, repeats, limit, log)

    own = np.array([objectives(problem, alphas, path) for path in paths])
    theirs = np.inf if isinstance(peer, str) else objectives(problem, alphas, peer)
    optima = np.minimum(np.minimum(objectives(problem, alphas, tight) if tight else np.inf, own.min(0)), theirs)

    def error(found: np.ndarray | float) -> str:
        return f"{'' if tight and tight.converged else 'at least '}{np.max(found / optima - 1):.1e}"

    cold, path = _median(colds), _median(paths)
    name = problem.name if all(each.converged for each in colds + paths) else f"{problem.name} (not converged)"
    beside = [peer, "", ""] if isinstance(peer, str) else [peer.seconds, error(theirs), path / peer.seconds]
    return [name, cold, path, path / cold, error(own), *beside]


def ours(
    problem: Problem, alphas: np.ndarray, admm: AdmmSettings, limit: float = math.inf, transport: str = "threads"
) -> Timed:
    """The clock runs from arrays in memory to the models, with the workers' start and end."""
    settings = settings_for(problem, WORKERS, transport, admm=admm)
    x = sparse.csr_array(problem.x) if sparse.issparse(problem.x) else problem.x
    y, classes = ((problem.y > 0).astype(float), (0, 1)) if problem.loss == "logistic" else (problem.y, ())
    time.sleep(_SETTLE_SECONDS)
    start = time.perf_counter()
    with holding(shards_of(Rows(x, y), WORKERS), settings, Deadline(limit)) as cluster:
        points = Supervised(cluster, settings, classes, path=len(alphas) > 1).path(alphas.tolist())
    seconds = time.perf_counter() - start
    fits = [point.fit() for point in points]
    converged = all(fit.report.status == "converged" for fit in fits)
    return Timed(seconds, np.array([fit.coef for fit in fits]), np.array([fit.intercept for fit in fits]), converged)


def objectives(problem: Problem, alphas: np.ndarray, path: Timed) -> np.ndarray:
    """`Problem.objective` at each alpha, in one pass over the data."""
    scores = (problem.x @ path.coefs.T + path.intercepts).T
    return problem.mean_loss(scores) + alphas * np.abs(path.coefs).sum(1)


def _median(runs: Sequence[Timed]) -> float:
    return median(run.seconds for run in runs)


def _adelie(problem: Problem, alphas: np.ndarray, repeats: int, limit: float, log: Path) -> Timed | str:
    """Its path, or why there is none."""
    with tempfile.TemporaryDirectory(prefix="adadmm-benchmark-") as name, log.open("ab") as output:
        folder = Path(name)
        write_problem(problem, folder)
        np.save(folder / "alphas.npy", alphas)
        command = [str(PEERS_PYTHON), "-m", "benchmarks.paths_child", name, str(repeats), str(limit)]
        try:
            ended = subprocess.run(command, cwd=ROOT, stdout=output, stderr=output, timeout=limit + _START_SECONDS)
        except subprocess.TimeoutExpired:
            return f"not ready in {_START_SECONDS} s"
        if not (folder / "path.npz").exists():
            return f"not there in {limit:g} s" if ended.returncode == -signal.SIGALRM else f"failed; see {log.name}"
        with np.load(folder / "path.npz", allow_pickle=False) as saved:
            return Timed(saved["seconds"].item(), saved["coefs"], saved["intercepts"])
