"""Turns each `auto` into a value."""

import logging
import math

from torch import Tensor

from torch_adadmm.admm.metric import MetricRule
from torch_adadmm.admm.tuning import Tuning
from torch_adadmm.errors import InputError
from torch_adadmm.objectives.base import MAX_MATRIX
from torch_adadmm.run.settings import AdmmSettings

log = logging.getLogger(__name__)

RELAXATION = 1.5
GRACE = 0.3
ROUNDS_OF_DELAY = 20  # τ counts master updates, and a round of all workers takes N/A of them


def resolve(admm: AdmmSettings, workers: int, typical: Tensor) -> Tuning:
    """A numeric ρ asks for the paper's algorithm, so it leaves every other `auto` at its plainest."""
    size = len(typical)
    if admm.metric == "curvature" and size > MAX_MATRIX:
        raise InputError(
            f"admm.metric=curvature holds a matrix for at most {MAX_MATRIX:,} variables, and there are {size:,}. "
            "Use admm.metric=auto or diagonal."
        )
    plain_rho = 0.4 * math.exp(typical.log().mean()) / workers
    log.info("For the paper's algorithm on this data, centre a sweep on admm.rho=%.2g.", plain_rho)
    if admm.rho != "auto":
        return Tuning(
            MetricRule("identity" if admm.metric == "auto" else admm.metric, admm.rho),
            admm.gamma,
            10 if admm.tau == "auto" else admm.tau,
            1 if admm.min_arrivals == "auto" else admm.min_arrivals,
        )
    kind = admm.metric if admm.metric != "auto" else "curvature" if size <= MAX_MATRIX else "diagonal"
    arrivals = math.ceil(workers / 2) if admm.min_arrivals == "auto" else admm.min_arrivals
    tau = round(ROUNDS_OF_DELAY * workers / arrivals) if admm.tau == "auto" else admm.tau
    metric = MetricRule(kind, plain_rho if kind == "identity" else 1.0)
    return Tuning(metric, admm.gamma, tau, arrivals, RELAXATION, GRACE, self_tuning=True)


def describe(tuning: Tuning) -> dict[str, float | int | str]:
    return {
        "rho": tuning.metric.rho,
        "gamma": tuning.gamma,
        "tau": tuning.tau,
        "min_arrivals": tuning.min_arrivals,
        "metric": tuning.metric.kind,
        "relaxation": tuning.relaxation,
        "grace": tuning.grace,
    }
