"""What a fit costs before its data does: 100 rows, beside scikit-learn."""

import time
from statistics import median
from typing import Any

import numpy as np
from sklearn import linear_model

import torch_adadmm
from benchmarks.studies.study import Table

ROWS, COLUMNS = 100, 10
BATCH = 20  # one fit is too short to time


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


def _seconds(estimator: Any, x: np.ndarray, y: np.ndarray, repeats: int) -> float:
    estimator().fit(x, y)  # pays for lazy imports
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        for _ in range(BATCH):
            estimator().fit(x, y)
        times.append((time.perf_counter() - start) / BATCH)
    return median(times)
