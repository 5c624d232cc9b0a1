"""Turns each `auto` and `theory` into a value."""

import logging
import math
from collections.abc import Mapping

from torch_adadmm.curvature.metrics import METRICS
from torch_adadmm.errors import InputError
from torch_adadmm.linalg.factor import MAX_MATRIX
from torch_adadmm.methods.admm import theory
from torch_adadmm.methods.admm.metric_rule import MetricRule
from torch_adadmm.methods.admm.parameters import Parameters
from torch_adadmm.methods.task import Task
from torch_adadmm.oracle.requests import Spectrum
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.settings import Settings

log = logging.getLogger(__name__)

FIXED: dict[str, float | int | str] = {"metric": "curvature", "relaxation": 1.0, "grace": 0.0}  # of proximal Newton
METHODS = {
    "single_steps": "proximal Newton",
    "power_iteration": "the generalised power method",
    "local_solves": "ADMM",
    "dual_ascent": "ADMM, with dual coordinate ascent as its local solver",
}
WITHOUT_ADMM = {"single_steps": "newton", "power_iteration": "power"}  # each with the `method` of its result
ADMM_ONLY = ("rho", "gamma", "metric", "relaxation", "grace")  # a result has them for any method, as programs read them


def resolve(cluster: Cluster, task: Task, settings: Settings) -> Parameters:
    admm, strategy, known = settings.admm, settings.strategy, task.curvature
    if "theory" in (admm.rho, admm.gamma) and not task.penalty.convex:
        raise InputError(
            f"The theorems assume a convex penalty, and {settings.problem.penalty} is not. "
            "Give admm.rho and admm.gamma numbers, or use admm.rho=auto."
        )
    size, max_matrix = 0 if task.working_set else len(task.start), max(MAX_MATRIX, known.max_matrix)
    name = admm.metric
    if name == "auto":  # negative curvature makes no metric
        fitted = strategy.fitted_metric and not known.negative
        name = "identity" if not fitted else "curvature" if size <= known.max_matrix else "diagonal"
    kind = METRICS[name]
    if kind.whole and size > max_matrix:
        raise InputError(
            f"admm.metric={name} holds a matrix for at most {MAX_MATRIX:,} variables, and there are {size:,}. "
            "Use admm.metric=auto or diagonal."
        )
    plain_rho = settings.problem.beta * known.negative or 0.4 * math.exp(known.typical.log().mean()) / cluster.workers
    if not cluster.solves:
        log.info("For the paper's algorithm on this data, centre a sweep on admm.rho=%.2g.", plain_rho)
    if admm.rho == "theory":
        rho = _theory_rho(cluster, task, settings)
    else:
        rho = (1.0 if kind.adapts else plain_rho) if admm.rho == "auto" else admm.rho
    gamma = admm.gamma
    if gamma == "theory":
        gamma = 0.0 if admm.scheme == "master_dual" else theory.theorem_1_gamma(rho, settings.tau, cluster.workers)
    return Parameters(
        strategy,
        MetricRule(name, rho, max_matrix=max_matrix, ridge=known.ridge / cluster.workers),
        gamma,
        settings.tau,
        settings.min_arrivals,
        relaxation=1.0 if known.negative else strategy.relaxation,
        # With a full metric, λᵢ = −∇fᵢ makes the first update a Newton step, and above L a safe gradient step.
        warm_duals=admm.rho == "theory" or (admm.rho == "auto" and (kind.whole or known.negative > 0)),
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


def describe(chosen: Parameters, iteration: str, workers: int) -> dict[str, float | int | str]:
    if iteration == "power_iteration":
        return describe_synchronous(iteration, workers)
    described: dict[str, float | int | str] = {
        "method": WITHOUT_ADMM.get(iteration, "admm"),
        "iteration": iteration,
        "rho": chosen.metric.rho,
        "gamma": chosen.gamma,
        "tau": chosen.tau,
        "min_arrivals": chosen.min_arrivals,
        "metric": chosen.metric.name,
        "relaxation": chosen.relaxation,
        "grace": chosen.strategy.grace,
    }
    return described | FIXED if iteration in WITHOUT_ADMM else described


def describe_synchronous(iteration: str, workers: int) -> dict[str, float | int | str]:
    """The power method, and the rounds that many targets share, wait for all workers."""
    method = WITHOUT_ADMM[iteration]
    waiting = {"tau": 1, "min_arrivals": workers}
    return {"method": method, "iteration": iteration, "rho": 1.0, "gamma": 0.0, **waiting, **FIXED}


def announcement(resolved: Mapping[str, float | int | str]) -> str:
    """Names the method, and those of the settings that it has."""
    iteration = str(resolved["iteration"])
    words = (
        f"{key}={value if isinstance(value, str) else format(value, 'g')}"
        for key, value in resolved.items()
        if key != "method" and not (iteration in WITHOUT_ADMM and key in ADMM_ONLY)
    )
    return f"The method is {METHODS[iteration]}. Resolved {', '.join(words)}."
