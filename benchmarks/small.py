"""What a fit costs before its data does: 100 rows beside scikit-learn, and the cross-validation of a small table."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from sklearn import linear_model

import torch_adadmm
from benchmarks.generators import gaussian
from benchmarks.runner import ROOT
from benchmarks.studies.study import Table

ROWS, COLUMNS = 100, 10
BATCH = 20  # one fit is too short to time
CV_ROWS, CV_COLUMNS = 400, 14

_MOST_COMMANDS = 3  # each spends seconds on imports, off the clock
_COMMAND_SECONDS = 300


def table(repeats: int) -> Table:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((ROWS, COLUMNS))
    scores = x @ rng.standard_normal(COLUMNS)
    # Scaled so that the default alpha of 1 keeps some coefficients and zeroes others.
    targets = {"Lasso": 3 * scores + rng.standard_normal(ROWS), "LogisticRegression": scores > rng.logistic(size=ROWS)}
    rows: list[list[str | float]] = []
    for name, y in targets.items():
        ours, theirs = (_seconds(getattr(home, name), x, y, repeats) for home in (torch_adadmm, linear_model))
        rows.append([name, 1e3 * ours, 1e3 * theirs, ours / theirs])
    return Table(
        f"A fit on {ROWS} rows and {COLUMNS} columns, at default settings. The median of {repeats} batches of {BATCH}.",
        ["estimator", "ours, ms", "scikit-learn, ms", "ours / scikit-learn"],
        rows,
    )


def cross_validation(repeats: int) -> Table:
    repeats = min(repeats, _MOST_COMMANDS)
    rows: list[list[str | float]] = []
    with tempfile.TemporaryDirectory(prefix="adadmm-benchmark-") as name:
        for problem in ("lasso", "logistic"):
            np.savetxt(Path(name) / "table.csv", cv_table(problem), "%.6g", delimiter=",")
            results = [_run_command(problem, Path(name)) for _ in range(repeats)]
            endings = ", ".join(sorted({result["status"] for result in results}))
            rows.append([problem, median(result["solve_seconds"] for result in results), endings])
    return Table(
        f"`adadmm problem.alpha=cv` on a table of {CV_ROWS} rows and {CV_COLUMNS} columns, at default settings. "
        f"The median `solve_seconds` of {repeats}.",
        ["problem", "seconds", "status"],
        rows,
    )


def cv_table(problem: str) -> np.ndarray:
    """Correlated columns, of which every other one matters, and then the target."""
    rng = np.random.default_rng(0)
    x = gaussian(rng, CV_ROWS, CV_COLUMNS, 0.7)
    noisy = x[:, ::2] @ rng.standard_normal(len(x.T[::2])) + rng.logistic(size=CV_ROWS)
    return np.column_stack([x, noisy > 0 if problem == "logistic" else noisy])


def _run_command(problem: str, folder: Path) -> dict[str, Any]:
    """Gives its result.json."""
    keys = [f"problem={problem}", "problem.alpha=cv", f"data.path='{folder / 'table.csv'}'"]
    command = [sys.executable, "-m", "torch_adadmm", *keys, f"output_dir='{folder / 'run'}'", "overwrite=true"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=_COMMAND_SECONDS)
    if done.returncode:
        raise RuntimeError(f"{done.stderr}\nThe cross-validation failed: {' '.join(command)}")
    return json.loads((folder / "run" / "result.json").read_text())


def _seconds(estimator: Any, x: np.ndarray, y: np.ndarray, repeats: int) -> float:
    estimator().fit(x, y)  # pays for lazy imports
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        for _ in range(BATCH):
            estimator().fit(x, y)
        times.append((time.perf_counter() - start) / BATCH)
    return median(times)
