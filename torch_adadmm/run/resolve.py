"""Turns each `auto` and `theory` into a value."""

import logging
import math

from torch_adadmm.admm import theory
from torch_adadmm.admm.metric import MetricRule
from torch_adadmm.admm.tuning import Tuning
from torch_adadmm.errors import InputError
from torch_adadmm.linalg.factor import MAX_MATRIX
from torch_adadmm.run.cluster import Cluster
from torch_adadmm.run.requests import Spectrum
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.task import Task

log = logging.getLogger(__name__)

RELAXATION = 1.4
GRACE = 0.3


def resolve(cluster: Cluster, task: Task, settings: Settings) -> Tuning:
    """Any ρ but `auto` asks for the paper's algorithm, so it leaves every other `auto` at its plainest."""
    admm, size = settings.admm, 0 if task.working_set else len(task.start)
    if admm.metric == "curvature" and size > max(MAX_MATRIX, task.max_matrix):
        raise InputError(
            f"admm.metric=curvature holds a matrix for at most {MAX_MATRIX:,} variables, and there are {size:,}. "
            "Use admm.metric=auto or diagonal."
        )
    plain_rho = settings.problem.beta * task.concavity or 0.4 * math.exp(task.typical.log().mean()) / cluster.workers
    if not cluster.solves:
        log.info("For the paper's algorithm on this data, centre a sweep on admm.rho=%.2g.", plain_rho)
    tuned = admm.rho == "auto"
    kind = admm.metric
    if kind == "auto":
        plain = not tuned or task.concavity or admm.scheme == "master_dual"
        kind = "identity" if plain else "curvature" if size <= task.max_matrix else "diagonal"

    if admm.rho == "theory":
        rho = _theory_rho(cluster, task, settings)
    else:
        rho = (plain_rho if kind == "identity" else 1.0) if admm.rho == "auto" else admm.rho
    gamma = admm.gamma
    if gamma == "theory":
        gamma = 0.0 if admm.scheme == "master_dual" else theory.theorem_1_gamma(rho, settings.tau, cluster.workers)
    relaxed = tuned and not task.concavity and admm.scheme == "worker_dual"
    return Tuning(
        MetricRule(kind, rho, max_matrix=max(MAX_MATRIX, task.max_matrix), ridge=task.ridge / cluster.workers),
        gamma,
        settings.tau,
        settings.min_arrivals,
        relaxation=RELAXATION if relaxed else 1.0,
        grace=GRACE if tuned else 0.0,
        thrifty=tuned and admm.tau == "auto",
        self_tuning=tuned,
        # With a full metric, λᵢ = −∇fᵢ makes the first update a Newton step, and above L a safe gradient step.
        warm_duals=admm.rho == "theory" or (tuned and (kind == "curvature" or task.concavity > 0)),
        master_dual=admm.scheme == "master_dual",
    )


def _theory_rho(cluster: Cluster, task: Task, settings: Settings) -> float:
    lows, highs = zip(*cluster.ask(Spectrum()), strict=True)
    modulus, lipschitz = min(lows), max(*highs, *(-low for low in lows))
    if settings.solver.name != "closed_form":
        log.info("The theorems assume exact local solves. L-BFGS stops at solver.tol=%g.", settings.solver.tol)
    if settings.admm.scheme == "master_dual":
        if modulus <= 0:
            raise InputError(
                f"Theorem 2 gives no rho: it needs every fᵢ strongly convex, and worker {lows.index(modulus)}'s is "
                "not. Give admm.rho a number, or use admm.scheme=worker_dual."
            )
        log.info("Theorem 2 applies, with σ²=%g.", modulus)
        if settings.admm.gamma not in (0, "theory"):
            log.warning("Theorem 2 assumes admm.gamma=0.")
        return theory.theorem_2_rho(modulus, settings.tau)
    log.info("%s gives rho, with L=%g.", "Corollary 1" if modulus >= 0 else "Theorem 1", lipschitz)
    if not task.penalty.compact:
        log.info("Assumption 2 asks for a compact domain of h, which this penalty lacks. The run goes on without it.")
    if settings.admm.gamma != "theory" and settings.tau > 1:
        log.info("With τ > 1 the guarantee also needs admm.gamma=theory.")
    return theory.corollary_1_rho(lipschitz) if modulus >= 0 else theory.theorem_1_rho(lipschitz)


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
