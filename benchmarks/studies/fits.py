"""Runs the package on a problem, and sums up repeated runs."""

from collections.abc import Sequence
from itertools import pairwise
from statistics import median
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.problems import Problem
from torch_adadmm.data import Rows
from torch_adadmm.problems.train import train_on_rows
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.result import Report
from torch_adadmm.run.settings import AdmmSettings, ProblemSettings, Settings

BOUNDED = AdmmSettings(max_iter=1000)  # the defaults, but a run that goes astray ends and shows its status


def shards(problem: Problem, workers: int) -> list[Rows]:
    x = sparse.csr_array(problem.x) if sparse.issparse(problem.x) else problem.x
    y = (problem.y > 0).astype(float) if problem.loss in ("logistic", "hinge", "squared_hinge") else problem.y
    cuts = np.linspace(0, len(y), workers + 1).astype(int)
    return [Rows(x[start:stop], y[start:stop]) for start, stop in pairwise(cuts)]


def settings_for(problem: Problem, workers: int, transport: str, **options: Any) -> Settings:
    options.setdefault("admm", BOUNDED)
    loss = "logistic" if problem.loss == "softmax" else problem.loss
    posed = ProblemSettings(loss, problem.alpha, l1_ratio=problem.l1_ratio, fit_intercept=problem.fit_intercept)
    return Settings(workers, posed, transport=transport, device="cpu", **options)


def fit(problem: Problem, workers: int, transport: str, observer: Observer | None = None, **options: Any) -> Report:
    """The options are fields of Settings."""
    settings = settings_for(problem, workers, transport, **options)
    return train_on_rows(shards(problem, workers), settings, observer).report


def seconds(reports: Sequence[Report]) -> float:
    return median(report.solve_seconds for report in reports)


def rounds(reports: Sequence[Report]) -> float:
    return median(report.rounds for report in reports)


def endings(reports: Sequence[Report]) -> str:
    """Shown beside each time, since that of a run which did not converge means nothing."""
    return ", ".join(sorted({report.status for report in reports}))
