"""Words for the ways in which a run ends."""

import math

from torch_adadmm.admm.coordinator import Coordinator
from torch_adadmm.run.result import Status
from torch_adadmm.run.settings import AdmmSettings
from torch_adadmm.run.task import Task


def explain(ending: str, coordinator: Coordinator, task: Task, limits: AdmmSettings) -> tuple[Status, str]:
    measure = "duality gap" if coordinator.auditor.certifier.has_gap else "KKT residual"
    reached = f"a {measure} of {coordinator.best.gap:.2g}"
    if coordinator.best.gap == math.inf:
        reached = f"no finite {measure}"
    short = f"{reached}, above admm.tol={limits.tol:g}"
    chosen, lipschitz = coordinator.parameters, task.curvature.negative
    match ending:
        case "converged":
            return "converged", f"The model is certified by {reached}."
        case "max_iter":
            return "max_iter", f"admm.max_iter={limits.max_iter} came first, at {short}. Raise it to go further."
        case "time_limit":
            return "time_limit", f"admm.time_limit={limits.time_limit:g} came first, at {short}. Raise it to go on."
        case "stalled":
            advice = "Raise admm.tol; float32 data needs dtype=float64 for a tight one."
            if not chosen.strategy.fallbacks:
                advice = "Try another admm.rho, or admm.rho=auto."
            return "max_iter", f"The run stopped improving at {short}. {advice}"
        case "diverged":
            advice = "Check the data for extreme values, or set problem.standardize=true."
            if lipschitz:
                advice = f"Sparse PCA needs rho above 2L = {2 * lipschitz:.4g}. Raise admm.rho or problem.beta."
            elif chosen.master_dual:
                advice = "Lower admm.rho or admm.tau, or use admm.scheme=worker_dual, which tolerates delay."
            elif not chosen.strategy.fallbacks:
                advice = f"Raise admm.rho above {chosen.metric.rho:g}, raise admm.gamma, or lower admm.tau."
            return "diverged", f"The iterates blew up at iteration {coordinator.iteration}. {advice}"
    return "interrupted", f"The run was interrupted at {reached}."
