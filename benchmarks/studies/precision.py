"""What single and half precision save, and the master's share of a dense L1 fit. All on threads, by the estimators."""

import re
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks import generators
from benchmarks.studies.study import Plan, Table
from torch_adadmm import Lasso, LogisticRegression

WORKERS = 2
SOFTMAX_SHAPES = ((20_000, 512, 300), (12_000, 256, 400), (15_000, 1024, 200))
FACTOR_SHAPES = ((9000, 2800, 0.5), (10_000, 3000, 1.0), (8000, 2000, 1.5))  # the last is the common factor's size
HALF_ROWS, HALF_COLUMNS, BLOCK = 200_000, 768, 1000
HALF_FITS = {  # and the classes
    "lasso": (Lasso(0.01), 0),
    "L1 logistic": (LogisticRegression(l1_ratio=1, C=0.01), 2),
    "logistic, `method=admm`": (LogisticRegression(method="admm"), 2),
    "softmax, 100 classes": (LogisticRegression(C=0.001), 100),
}


def run(plan: Plan) -> Iterator[Table]:
    yield Table(
        f"A ridge softmax's time in float32 over that in float64: the least of {plan.repeats} fits each.",
        ["rows × columns × classes", "float32 / float64"],
        [_by_precision(plan, *shape) for shape in SOFTMAX_SHAPES],
    )
    yield Table(
        "A fit's peak memory beside its rows in bfloat16, over their size.",
        ["fit", "memory"],
        [[name, _in_a_new_process(name, plan.scaled(HALF_ROWS))] for name in HALF_FITS],
    )
    yield Table(
        "L1 logistic regression on dense columns that share a factor.",
        ["rows × columns", "non-zeros", "the master's share of the processor time"],
        [_masters_share(plan.scaled(rows), plan.scaled(columns), size) for rows, columns, size in FACTOR_SHAPES],
    )


def _by_precision(plan: Plan, rows: int, columns: int, classes: int) -> list[str | float]:
    x, y = generators.embeddings(plan.scaled(rows), plan.scaled(columns), max(3, plan.scaled(classes)))
    forms, seconds = (x.astype(np.float32), x), np.empty((plan.repeats, 2))
    for repeat, form in np.ndindex(seconds.shape):
        start = time.perf_counter()
        LogisticRegression(workers=WORKERS).fit(forms[form], y)
        seconds[repeat, form] = time.perf_counter() - start
    single, double = seconds.min(0)
    return [f"{rows:,} × {columns:,} × {classes}", single / double]


def _in_a_new_process(name: str, rows: int) -> float:
    """Memory that earlier fits have freed would hide this one's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_memory, name, rows).result(3600)


def _memory(name: str, rows: int) -> float:
    (model, classes), random = HALF_FITS[name], torch.Generator().manual_seed(0)
    x, y = torch.empty(rows, HALF_COLUMNS, dtype=torch.bfloat16), torch.empty(rows)
    truth = (
        torch.randn(HALF_COLUMNS, max(1, classes), generator=random) * (torch.arange(HALF_COLUMNS) % 10 == 0)[:, None]
    )
    for block, target in zip(x.split(BLOCK), y.split(BLOCK), strict=True):
        scores = block.normal_(generator=random).float() @ truth / 4
        scores += torch.randn(scores.shape, generator=random)
        target.copy_(scores.argmax(1) if classes else scores[:, 0])
    model.set_params(workers=WORKERS).fit(x[: 3 * BLOCK, :40], y[: 3 * BLOCK])  # code becomes resident as it is used
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts anew
    before = _status_bytes("VmRSS")
    model.fit(x, y)
    return (_status_bytes("VmHWM") - before) / x.nbytes


def _status_bytes(name: str) -> int:
    return 1024 * int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _masters_share(rows: int, columns: int, size: float) -> list[Any]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns)) + size * rng.normal(size=(rows, 1))
    scores = x @ (rng.normal(size=columns) * (rng.random(columns) < 0.3))
    y = 2 * scores > scores.std() * rng.logistic(size=rows)
    own, whole = time.thread_time(), time.process_time()
    model = LogisticRegression(l1_ratio=1, C=0.5, workers=WORKERS).fit(x, y)
    share = (time.thread_time() - own) / (time.process_time() - whole)
    return [f"{rows:,} × {columns:,}", np.count_nonzero(model.coef_), f"{share:.0%}"]
