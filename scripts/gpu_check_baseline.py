"""A many-class probe by this package and by torch.optim.LBFGS, on one device and to the same objective."""

import time
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from benchmarks.generators import embeddings
from torch_adadmm import LogisticRegression

NEAR = 1e-4  # of our objective, which is our default gap
MOST_SECONDS, ITERATIONS = 40.0, 10  # of the baseline, and between two looks at its objective


def probe(device: str, rows: int) -> dict[str, Any]:
    columns, classes = max(8, rows // 200), max(3, rows // 500)
    x, y = (torch.from_numpy(part).to(device) for part in embeddings(rows, columns, classes))
    x, y = x.float(), y.long()
    for _ in range(2):  # the first loads libraries and makes the GPU's context
        start = time.perf_counter()
        model = LogisticRegression(workers=1).fit(x, y)
        seconds = time.perf_counter() - start
    ours = float(_objective(x, y, x.new_tensor(model.coef_), x.new_tensor(model.intercept_)))
    return {"shape": (rows, columns, classes), "ours": (seconds, ours), "lbfgs": _by_lbfgs(x, y, classes, ours)}


def _objective(x: Tensor, y: Tensor, coef: Tensor, intercept: Tensor) -> Tensor:
    return cross_entropy(torch.addmm(intercept, x, coef.T), y) + coef.square().sum() / (2 * len(y))


def _by_lbfgs(x: Tensor, y: Tensor, classes: int, wanted: float) -> tuple[float, float]:
    """Its seconds and its objective, once that is near the wanted one or no longer falls."""
    coef, intercept = (x.new_zeros(shape, requires_grad=True) for shape in ((classes, x.shape[1]), (classes,)))
    optimizer = torch.optim.LBFGS(
        [coef, intercept], max_iter=ITERATIONS, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe"
    )

    def evaluate() -> Tensor:
        optimizer.zero_grad()
        value = _objective(x, y, coef, intercept)
        value.backward()
        return value.detach()

    start, before = time.perf_counter(), float("inf")
    while True:
        optimizer.step(evaluate)
        found, seconds = float(_objective(x, y, coef.detach(), intercept.detach())), time.perf_counter() - start
        if found <= (1 + NEAR) * wanted or not found < before or seconds > MOST_SECONDS:
            return seconds, found
        before = found
