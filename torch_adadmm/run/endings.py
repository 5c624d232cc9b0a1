"""Words for the ways in which a run ends."""

import math

from torch_adadmm.certificates.certificate import Certifier
from torch_adadmm.methods.admm.parameters import Parameters
from torch_adadmm.run.result import Status
from torch_adadmm.run.settings import AdmmSettings

MEASURES = {"duality_gap": "duality gap", "kkt_residual": "KKT residual", "stationary_point": "stationarity residual"}
SEPARABLE = (
    "The classes are separable, and this model fits every row with certainty, to double precision. Without a penalty "
    "the size of its coefficients means nothing. Add one to get a unique answer."
)
RUNAWAY = (
    "The classes are separable by coefficients that are too large for the penalty to charge any more, so they grow "
    "without end and their size means nothing. Raise problem.alpha, or add a ridge with problem.l1_ratio=0.9."
)


def certified(gap: float) -> str:
    return f"The model is certified by a duality gap of {gap:.2g}."


def explain(ending: str, certifier: Certifier, limits: AdmmSettings, iteration: int, advice: str) -> tuple[Status, str]:
    assert certifier.best is not None
    measure, gap = MEASURES[certifier.measure], certifier.best.gap
    reached = f"a {measure} of {gap:.2g}" if gap < math.inf else f"no finite {measure}"
    short = f"{reached}, above admm.tol={limits.tol:g}"
    match ending:
        case "converged" if certifier.measure == "stationary_point":
            return "converged", f"The model is a stationary point, to {reached}. Others may have a lower objective."
        case "converged":
            return "converged", f"The model is certified by {reached}."
        case "max_iter":
            return "max_iter", f"admm.max_iter={limits.max_iter} came first, at {short}. Raise it to go further."
        case "time_limit":
            return "time_limit", f"admm.time_limit={limits.time_limit:g} came first, at {short}. Raise it to go on."
        case "diverged":
            return "diverged", f"The iterates blew up at iteration {iteration}. {advice}"
        case "interrupted":
            return "interrupted", f"The run was interrupted at {reached}."
        case "separable":
            return "converged", SEPARABLE
    return "max_iter", f"The run stopped improving at {short}. {advice}"


def admm_advice(ending: str, chosen: Parameters, lipschitz: float) -> str:
    tuned = chosen.strategy.fallbacks > 0
    if ending != "diverged":
        return "Raise admm.tol." if tuned else "Try another admm.rho, or admm.rho=auto."
    if lipschitz:
        return f"Sparse PCA needs rho above 2L = {2 * lipschitz:.4g}. Raise admm.rho or problem.beta."
    if chosen.master_dual:
        return "Lower admm.rho or admm.tau, or use admm.scheme=worker_dual, which tolerates delay."
    if tuned:
        return "Check the data for extreme values."
    return f"Raise admm.rho above {chosen.metric.rho:g}, raise admm.gamma, or lower admm.tau."


def newton_advice(ending: str, column: str | None, gap: float) -> str:
    accept = "Raise admm.tol to accept this model" if gap < 0.01 else "A stronger penalty would help"
    if column:
        return (
            f"Double precision cannot decide: the terms of {column} are far larger than what is left to fit, and "
            f"cancel. Remove it if other columns nearly repeat it, or correct its extreme values. {accept}."
        )
    if ending == "rounding":
        return f"Double precision cannot decide: rounding in the objective is too large. {accept}."
    return f"No step gains any more, so the problem is too ill-conditioned for a proof. {accept}."
