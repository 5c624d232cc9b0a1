"""Words for the ways in which a run ends."""

import math

from torch_adadmm.certificates.certificate import Certifier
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
        case "time_limit" if limits.time_limit is None:
            return "time_limit", f"The run was ended early, at {short}."
        case "time_limit":
            return "time_limit", f"admm.time_limit={limits.time_limit:g} came first, at {short}. Raise it to go on."
        case "diverged":
            return "diverged", f"The iterates blew up at iteration {iteration}. {advice}"
        case "interrupted":
            return "interrupted", f"The run was interrupted at {reached}."
        case "separable":
            return "converged", SEPARABLE
    return "max_iter", f"The run stopped improving at {short}. {advice}"
