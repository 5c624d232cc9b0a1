"""Large fits on one real GPU that has the rows already. Without one, it runs on the CPU: give it a small --size."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from torch import Tensor

from benchmarks import generators
from benchmarks.studies.study import Plan, Table
from torch_adadmm import LogisticRegression, Ridge, SparseClassifier, SparseRegressor
from torch_adadmm.linalg.matrices import csr


@dataclass(frozen=True)
class Case:
    name: str
    model: Any
    x: Tensor
    y: Tensor


def run(plan: Plan) -> Iterator[Table]:
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu", 0)
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else "CPU"
    yield Table(
        f"One {card}: the second of two fits, beside the two products of one pass.",
        ["fit", "rows × columns", "gap", "updates", "seconds", "in bare passes", "peak memory over the rows'"],
        [row_of(case) for case in cases(plan, device)],
    )


def cases(plan: Plan, device: torch.device) -> Iterator[Case]:
    random = torch.Generator(device).manual_seed(0)
    x, y = _embeddings(random, plan.scaled(1_280_000), plan.scaled(1024), max(3, plan.scaled(1000)))
    yield Case("softmax, ridge", LogisticRegression(), x, y)
    yield Case("softmax, ridge, bfloat16", LogisticRegression(), x.bfloat16(), y)
    yield Case("softmax, elastic net", SparseClassifier(l1_ratio=0.5), x, y)
    some = x[: plan.scaled(200_000)]
    scores = some @ (
        _normal(random, x.shape[1], plan.scaled(2000)) * (_normal(random, x.shape[1], plan.scaled(2000)) > 1.3)
    )
    responses = scores / (scores.std(0) + 1e-9) + _normal(random, *scores.shape)
    yield Case("ridge, 2,000 targets", Ridge(), some, responses)
    yield Case("the same, `alpha=cv`", SparseRegressor(l1_ratio=0.0, alpha="cv"), some, responses)
    yield Case("lasso, 2,000 targets", SparseRegressor(), some, responses)
    yield Case("200 labels, ridge", SparseClassifier(l1_ratio=0.0, alpha=1e-5), some, responses[:, :200] > 1.5)
    x = _normal(random, plan.scaled(2_000_000), plan.scaled(2000))
    x[:, 1:] += x[:, :-1] / 2
    scores = x @ (_normal(random, x.shape[1]) * (_normal(random, x.shape[1]) > 0.5))
    y = scores + scores.std() * _normal(random, len(x)) > 0
    yield Case("L1 logistic", SparseClassifier(), x, y)
    yield Case("L1 logistic, `method=admm`", SparseClassifier(method="admm"), x, y)
    clicks, labels = generators.click_log(plan.scaled(10_000_000), plan.scaled(1_000_000))
    yield Case("click log", LogisticRegression(), csr.upload(clicks.astype(np.float32), device), torch.tensor(labels))


def _normal(random: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=random, device=random.device, dtype=torch.float32)


def _embeddings(random: torch.Generator, rows: int, columns: int, classes: int) -> tuple[Tensor, Tensor]:
    """As `generators.embeddings`, which would take minutes at this size."""
    y = torch.randint(classes, (rows,), generator=random, device=random.device)
    latent = _normal(random, rows, columns) + 3.3 / columns**0.5 * _normal(random, classes, columns)[y]
    rotation, _ = torch.linalg.qr(_normal(random, columns, columns))
    mixing = torch.arange(1, columns + 1, device=random.device).rsqrt()[:, None] * rotation
    return latent @ mixing + 0.1 * _normal(random, columns), y


def row_of(case: Case) -> list[str | float]:
    x, model = case.x, clone(case.model).set_params(workers=1)
    parts = (x.values(), x.col_indices(), x.crow_indices()) if x.is_sparse_csr else (x,)
    if x.is_cuda:
        torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated() if x.is_cuda else 0
    seconds = _second_time(lambda: model.fit(x, case.y), x)
    beside = (torch.cuda.max_memory_allocated() - before) / sum(part.nbytes for part in parts) if x.is_cuda else None
    shape, updates = f"{x.shape[0]:,} × {x.shape[1]:,}", int(np.max(model.n_iter_))
    passes = seconds / _bare_pass(x, len(np.atleast_2d(model.coef_)))
    gap = float(np.max(model.dual_gap_))
    return [case.name, shape, gap, updates, seconds, passes, "" if beside is None else 1 + beside]


def _bare_pass(x: Tensor, outputs: int) -> float:
    """X·W and Xᵀ·R, in float32."""
    x = x.float()
    transpose, weights = x.t().to_sparse_csr() if x.is_sparse_csr else x.t(), torch.ones(x.shape[1], outputs)
    weights = weights.to(x.device, x.dtype).squeeze(1)
    return _second_time(lambda: transpose @ (x @ weights), x)


def _second_time(work: Callable[[], object], x: Tensor) -> float:
    for _ in range(2):  # the first loads libraries
        start = time.perf_counter()
        work()
        if x.is_cuda:
            torch.cuda.synchronize()
        seconds = time.perf_counter() - start
    return seconds
