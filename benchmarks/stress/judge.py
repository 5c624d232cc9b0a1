"""Fits a problem, and holds the model and its claims against the reference."""

import hashlib
import math
import os
import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from scipy.sparse import csr_array

from benchmarks.stress.objective import Objective
from benchmarks.stress.problems import MORE_PENALTIES, Problem, make, make_variant
from benchmarks.stress.reference import lacks_minimiser, minimise
from torch_adadmm.data import Rows
from torch_adadmm.problems.train import train_on_rows
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.result import Result
from torch_adadmm.run.settings import AdmmSettings, DelaySettings, ProblemSettings, Settings

HERE = Path(__file__).parent
SOURCE = b"".join((HERE / name).read_bytes() for name in ("problems.py", "objective.py", "reference.py"))
CACHE = HERE.parents[1] / "outputs" / "stress" / hashlib.sha256(SOURCE + np.__version__.encode()).hexdigest()[:12]
TIME_LIMIT = 10.0
SLACK = 1e-12  # a gap is computed in float64, so an error may pass it by this much
CLUSTERS = {
    "even": DelaySettings(),
    "jitter": DelaySettings(slowness=(30,), jitter=(1.0,)),
    "pauses": DelaySettings(slowness=(30,), pause_probability=0.05, pause_factor=20),
    "straggler": DelaySettings(slowness=(300, 30)),
}


@dataclass(frozen=True)
class Verdict:
    objective: float
    optimum: float  # the least objective at any feasible point that the judge has seen
    error: float
    feasible: bool
    beats_reference: bool  # by more than a hundredth of the tolerance, so the reference fell short


@dataclass(frozen=True)
class Outcome:
    seed: int
    problem: Problem
    no_minimiser: bool
    seconds: float
    status: str  # the report's, or "exception"
    message: str
    verdict: Verdict = Verdict(math.nan, math.nan, math.nan, True, False)
    certificate: str = ""
    gap: float = math.inf
    iterations: int = 0
    variant: bool = False

    @property
    def name(self) -> str:
        return f"{self.seed}v" if self.variant else str(self.seed)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def false_claim(self) -> bool:
        return self.converged and self.verdict.error > self.problem.tol + SLACK

    @property
    def gap_below_error(self) -> bool:
        return self.certificate == "duality_gap" and self.verdict.error > self.gap * (1 + 1e-9) + SLACK

    @property
    def wrong(self) -> bool:
        return self.false_claim or self.gap_below_error or not self.verdict.feasible


class Deadline(Observer):
    """Ends a fit as `interrupted` by the wall clock. On the simulator, admm.time_limit counts virtual seconds."""

    def __init__(self, seconds: float) -> None:
        self._end = time.perf_counter() + seconds

    def interrupted(self) -> bool:
        return time.perf_counter() > self._end


def judge(seed: int, time_limit: float = TIME_LIMIT, variant: bool = False) -> Outcome:
    problem = make_variant(seed) if variant else make(seed)
    if problem.dtype == "float32" and not problem.sparse and seed % 2:
        problem = _halved(problem)
    if problem.workers > 1:
        problem = replace(problem, cluster=str(np.random.default_rng([seed, 2]).choice(list(CLUSTERS))))
    # What a stationary point is held against depends on the point.
    reference, no_minimiser = _cached_reference(seed, variant, problem) if Objective(problem).convex else (None, False)
    start, outcome = time.perf_counter(), partial(Outcome, seed, problem, no_minimiser, variant=variant)
    try:
        result = fit(problem, time_limit)
    except Exception as error:
        return outcome(time.perf_counter() - start, "exception", f"{type(error).__name__}: {error}")
    seconds, report = time.perf_counter() - start, result.report
    verdict = assess(problem, result.model.coef, result.model.intercept, reference)
    return outcome(seconds, report.status, report.message, verdict, report.certificate, report.gap, report.iterations)


def _halved(problem: Problem) -> Problem:
    """Its rows in float16 where they fit its range, and else in bfloat16."""
    sizes = np.abs(problem.x[problem.x != 0])
    dtype = "float16" if ((sizes > 1e-4) & (sizes < 6e4)).all() else "bfloat16"
    return replace(problem, x=torch.tensor(problem.x).to(getattr(torch, dtype)).double().numpy(), dtype=dtype)


def fit(problem: Problem, time_limit: float = TIME_LIMIT) -> Result:
    shards = []
    for rows in np.array_split(np.arange(len(problem.y)), problem.workers):
        x: Any = csr_array(problem.x[rows]) if problem.sparse else problem.x[rows]
        x = torch.tensor(x).to(getattr(torch, problem.dtype)) if problem.dtype.endswith("16") else x
        weights, offsets = (None if each is None else each[rows] for each in (problem.weights, problem.offsets))
        shards.append(Rows(x, problem.y[rows], weights, offsets=offsets))
    named = problem.penalty if problem.penalty in MORE_PENALTIES else "elastic_net"
    posed = ProblemSettings(
        loss=problem.loss,
        alpha=problem.alpha,
        l1_ratio=problem.l1_ratio,
        fit_intercept=problem.intercept,
        standardize=problem.standardize,
        penalty="group_lasso" if problem.groups else named,
        penalty_factors=problem.factors,
        groups=problem.groups,
        lower=() if problem.penalty == "nonnegative" else problem.lower,
        upper=problem.upper,
        nonnegative=problem.penalty == "nonnegative",
        huber_delta=problem.huber_delta,
        power=problem.power,
        quantile=problem.quantile,
        concavity=problem.concavity if problem.penalty in ("mcp", "scad") else None,
        slope_weights=problem.slope_weights if problem.penalty == "slope" else (),
        fusion=problem.fusion if problem.penalty == "fused_lasso" else 1.0,
    )
    admm = AdmmSettings(tol=problem.tol)
    delay, dtype = CLUSTERS[problem.cluster], "float64" if problem.dtype == "float64" else "float32"
    settings = Settings(problem.workers, posed, admm, delay=delay, transport="simulated", device="cpu", dtype=dtype)
    with patch("torch_adadmm.objectives.rows.WORTH_ROUNDING", 0):  # these small tables get rough passes too
        return train_on_rows(shards, settings, Deadline(time_limit))


def assess(problem: Problem, coef: np.ndarray, intercept: np.ndarray, reference: np.ndarray | None) -> Verdict:
    """The error is (objective − optimum − floor) / max(optimum, floor), and at least 0.

    The floor is `Objective.floor`, which matters only where the optimum is 0 to rounding. It is taken at the model or
    the reference, whichever gives less, so that huge coefficients do not excuse themselves. The optimum is the value
    of a feasible point, so a reference that falls short can hide an error but never invent one.

    Where the problem is not convex, the optimum is that of a convex one that lies above it and touches it at the model.
    """
    objective = Objective(problem)
    point = objective.point(coef, intercept)
    feasible = objective.is_feasible(point) and (problem.intercept or not np.any(intercept))
    with np.errstate(all="ignore"):
        objective = objective.convex_at(point)
        reference = minimise(objective).clip(objective.lower, objective.upper) if reference is None else reference
        value, optimum = objective(point), objective(reference)
        if not np.isfinite(value):
            return Verdict(math.inf, float(optimum), math.inf, feasible, False)
        floor = min(objective.floor(point), objective.floor(reference))
        beats = bool(feasible and optimum - value - floor > problem.tol / 100 * value)
        if beats:
            polished = minimise(objective, point).clip(objective.lower, objective.upper)
            optimum = min(value, objective(polished))
        error = max(0.0, float((value - optimum - floor) / max(float(optimum), floor)))
    return Verdict(float(value), float(optimum), error, feasible, beats)


def _cached_reference(seed: int, variant: bool, problem: Problem) -> tuple[np.ndarray, bool]:
    path = CACHE / f"{seed}{'v' * variant}{'h' * problem.dtype.endswith('16')}.npz"
    if not path.exists():
        objective, draft = Objective(problem), CACHE / f"{seed}.{os.getpid()}.npz"
        CACHE.mkdir(parents=True, exist_ok=True)
        point = minimise(objective).clip(objective.lower, objective.upper)
        np.savez(draft, point=point, no_minimiser=lacks_minimiser(objective))
        draft.replace(path)
    with np.load(path) as saved:
        return saved["point"], bool(saved["no_minimiser"])
