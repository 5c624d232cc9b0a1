"""Where the time of a fit on one GPU would go. It is a model: the fits run on the tests' fake GPU, under a clock.

Each runs on fewer rows. The clock scales what grows with the rows, and the cost model is told of all of them.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from scipy import sparse

from benchmarks import generators
from benchmarks.problems import Problem, zeroing_alpha
from benchmarks.studies.device_clock import H100, SLOW_DOUBLE, Card, Clock
from benchmarks.studies.fits import settings_for, shards
from benchmarks.studies.study import Plan, Table
from tests.devices.fake_gpus import GPUS
from torch_adadmm.linalg import rates, sketch
from torch_adadmm.linalg.matrices import base, csr, device_sparse
from torch_adadmm.objectives import linear, softmax
from torch_adadmm.objectives import rows as row_objectives
from torch_adadmm.objectives.rows import Costs
from torch_adadmm.problems.train import train_on_rows
from torch_adadmm.run.result import Report
from torch_adadmm.run.worker import node

PARTS = ("set-up", "passes", "Hessians", "proof", "master", "host")
PART_OF = {
    **dict.fromkeys(("Evaluate", "Probe", "Tangent", "Consensus", "Check"), "passes"),
    **dict.fromkeys(("FormHessian", "FormBlockDiagonal", "Begin", "EstimateCosts"), "Hessians"),
    **dict.fromkeys(("Expand", "Correct"), "proof"),
}


@dataclass(frozen=True)
class Case:
    name: str
    problem: Problem
    rows: int  # that it stands for
    method: str = "auto"


def run(plan: Plan) -> Iterator[Table]:
    for small in _cases(replace(plan, size=0.02)):  # the host's first calls load libraries
        timed(small, H100)
    cases = list(_cases(plan))
    for card in (H100, SLOW_DOUBLE):
        yield Table(
            f"A model of one {card.name} that has the rows already: seconds, and each part's share.",
            ["fit", "ending", "updates", "seconds", "over its bare passes and Hessians", *PARTS],
            [row_of(case, card) for case in cases],
        )


def _cases(plan: Plan) -> Iterator[Case]:
    """Each count of rows is odd, and no other length of its fit."""

    def rows(count: int) -> int:
        return 2 * plan.scaled(count // 2) + 1001

    x, y = generators.embeddings(rows(11_000), plan.scaled(1024), max(3, plan.scaled(1000)))
    probe = Problem("", x.astype(np.float32), y, "softmax", 1 / len(y), l1_ratio=0.0)
    yield Case("softmax, ridge", probe, 1_280_000)
    share = 0.1 * zeroing_alpha(x, y, "softmax")
    yield Case("softmax, elastic net", replace(probe, alpha=2 * share, l1_ratio=0.5), 1_280_000)
    rng = np.random.default_rng(0)
    x = generators.gaussian(rng, rows(84_000), plan.scaled(2000), 0.5).astype(np.float32)
    scores = x @ np.where(rng.random(x.shape[1]) < 0.3, rng.normal(size=x.shape[1]), 0).astype(np.float32)
    y = np.where(2 * scores > scores.std() * rng.logistic(size=len(x)), 1.0, -1.0)
    tall = Problem("", x, y, "logistic", 0.01 * zeroing_alpha(x, y, "logistic"))
    yield Case("L1 logistic", tall, 2_000_000)
    yield Case("L1 logistic, `method=admm`", tall, 2_000_000, "admm")
    clicks, y = generators.click_log(rows(200_000), plan.scaled(140_000))
    yield Case("click log", Problem("", clicks.astype(np.float32), y, "logistic", 1 / len(y), l1_ratio=0.0), 10**8)


def row_of(case: Case, card: Card) -> list[str | float]:
    report, clock = timed(case, card)
    total = sum(clock.seconds.values())
    shares = (f"{clock.seconds[part] / total:.0%}" for part in PARTS)
    return [case.name, report.status, report.iterations, total, total / clock.bare, *shares]


def timed(case: Case, card: Card) -> tuple[Report, Clock]:
    problem, height = case.problem, len(case.problem.y)
    factor, is_sparse = case.rows / height, sparse.issparse(problem.x)
    clock = Clock(card, factor, lambda length: length >= height if is_sparse else length == height, itemsize=4)
    settings = settings_for(problem, 1, "threads", dtype="float32", method=case.method)
    (rows,) = shards(problem, 1)
    with ExitStack() as stack:
        for each in _patches(clock, card, factor):
            stack.enter_context(each)
        with clock:
            x: Any = csr.upload(rows.features, GPUS[0]) if is_sparse else torch.from_numpy(rows.features).to(GPUS[0])
            clock.stop()
            clock.seconds.clear()
            report = train_on_rows([replace(rows, features=x)], settings).report
        clock.stop()
    return report, clock


def _patches(clock: Clock, card: Card, factor: float) -> Iterator[Any]:
    answer = node.Node.__call__

    def answer_as_part(worker: node.Node, request: Any) -> Any:
        clock.part = PART_OF.get(type(request.main).__name__, "set-up")
        clock.is_bare = clock.part in ("passes", "Hessians")
        try:
            return answer(worker, request)
        finally:
            clock.part, clock.is_bare = "master", False

    def sample_of_all(features: Any, quadratic: bool) -> int | None:
        matrix = SimpleNamespace(shape=(int(factor * features.matrix.shape[0]),), dense=features.matrix.dense)
        larger: Any = SimpleNamespace(matrix=matrix, size=features.size)
        return sketch.sample_size(larger, quadratic)

    yield patch.object(node.Node, "__call__", answer_as_part)
    yield patch.object(node, "worker_device", lambda *_: GPUS[0])
    yield patch.object(rates, "has_fast_double", lambda _: card.double == card.single)
    yield patch.object(row_objectives, "WORTH_ROUNDING", row_objectives.WORTH_ROUNDING / factor)
    yield patch.object(linear, "sample_size", sample_of_all)
    for kind in (linear.LinearObjective, softmax.SoftmaxObjective):
        yield patch.object(kind, "costs", _scaled(kind.costs, factor))
    # In one block, the rows can be told from other lengths. The clock charges for the launches of more.
    yield patch.object(base, "GPU_ENTRIES", (2**40, 2**40))
    yield patch.object(csr, "LEAST_PIECE", 2**40)
    yield patch.object(device_sparse, "BLOCK_PAIRS", 2**26)


def _scaled(costs_of: Callable[[Any], Costs], factor: float) -> Callable[[Any], Costs]:
    def scaled(objective: Any) -> Costs:
        costs = costs_of(objective)
        growing = ["evaluation", "exact_hessian", "root", "pairs"]
        growing += ["sampled_hessian"] * (costs.sampled_hessian == costs.exact_hessian)
        grown: dict[str, Any] = {name: factor * getattr(costs, name) for name in growing}
        return replace(costs, rows=int(factor * costs.rows), **grown)

    return scaled
