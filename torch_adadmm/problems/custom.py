"""min Σ fᵢ(x) + h(x) for a user's own fᵢ and h."""

import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from torch_adadmm.certificates.certificate import PlaneCertifier
from torch_adadmm.errors import RunError
from torch_adadmm.methods.newton.black_box.method import BlackBoxNewton, Polished
from torch_adadmm.methods.newton.black_box.reference import ReferenceCertifier
from torch_adadmm.methods.task import CurvatureHints, Readout, Task
from torch_adadmm.objectives.autograd import AutogradObjective
from torch_adadmm.oracle.requests import TypicalCurvature
from torch_adadmm.penalties.custom import CustomPenalty
from torch_adadmm.run.driver import Driver
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.requests import Load
from torch_adadmm.run.result import Report, SparsePoint, Status
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.solve import solve
from torch_adadmm.subproblems.black_box import MAX_MATRIX

CRAWL = 20  # iterations a worker, after which Newton steps help the self-tuned iteration along
NETWORK_ROUNDS = 3  # the same for a module, which does not return to ADMM
MAX_JUDGING = 1000  # Newton steps that only find the optimum, to judge the paper's iteration by


@dataclass(frozen=True)
class Solution:
    x: Tensor  # with the shape, type and device of the start; of a module, its trained parameters in one vector
    status: Status  # converged, max_iter, time_limit or diverged
    message: str
    objective: float  # Σ fᵢ(x), plus h(x) if `penalty` was given
    residual: float  # an estimate of the objective's relative excess over the optimum; inf if there is none
    iterations: int


def solve_custom(
    cluster: Cluster, h: CustomPenalty, start: Tensor, settings: Settings, network: bool
) -> tuple[Report, Tensor]:
    """On workers that have a FunctionHost each. The start and the answer are vectors of float64, on the CPU."""
    cluster.load(Load())
    typical = cluster.ask(TypicalCurvature())
    task = Task(
        h, PlaneCertifier(h, typical, convex=False), start, CurvatureHints(typical, MAX_MATRIX), Readout(len(start))
    )
    report, x = _finish(cluster, task, settings, network, *_approach(cluster, task, settings, network))
    if report.status == "failed":
        raise RunError(report.message)
    return replace(report, nonzeros=int(x.count_nonzero()), solve_seconds=cluster.now() - cluster.started), x


def polish(
    cluster: Cluster, task: Task, settings: Settings, network: bool, x: Tensor, max_steps: int
) -> tuple[Polished, str]:
    """Newton steps from x, and advice on their ending. For a numeric ρ they only find the optimum, unseen."""
    h, admm, first = cast(CustomPenalty, task.penalty), settings.admm, cluster.iterations
    make = partial(BlackBoxNewton, cluster, h=h, tol=admm.tol, network=network, first=first)
    limits = replace(admm, max_iter=first + max(0, max_steps))
    driver = Driver(cluster, replace(task, start=h.rounded(x)), limits, make, aside=admm.rho != "auto")
    driver.run(())
    driver.raise_failure()
    method, ending = cast(BlackBoxNewton, driver.method), str(driver.ending)
    return method.result(ending), method.advice(ending, cluster.column_name)


def _approach(cluster: Cluster, task: Task, settings: Settings, network: bool) -> tuple[Report, Tensor]:
    """ADMM, to a KKT residual of `tol`. Ill-conditioning makes it crawl, so it gets one push by Newton's method."""
    admm, limit = settings.admm, CRAWL * settings.workers
    if admm.rho == "auto" and network:  # past the first rounds, a local solve gains less than a gradient
        first = min(NETWORK_ROUNDS * settings.workers, math.ceil(admm.max_iter / 2))
        return solve(cluster, task, replace(settings, admm=replace(admm, max_iter=first)), {})
    if admm.rho != "auto" or admm.max_iter <= 2 * limit:
        return solve(cluster, task, settings, {})
    report, x = solve(cluster, task, replace(settings, admm=replace(admm, max_iter=limit)), {})
    if report.status != "max_iter":
        return report, x
    found, _ = polish(cluster, task, settings, network, x, limit)
    cluster.iterations += found.steps
    if found.ending == "precision":
        return replace(report, iterations=cluster.iterations), found.x
    cluster.points.append(SparsePoint.of(found.x.numpy()))  # the next solve's warm start
    report, x = solve(cluster, task, settings, {})
    return report, found.x if found.ending == "converged" and report.status == "max_iter" else x


def _finish(
    cluster: Cluster, task: Task, settings: Settings, network: bool, report: Report, x: Tensor
) -> tuple[Report, Tensor]:
    """ADMM has stopped at a KKT residual, which depends on the units and on the start. The decrement does not."""
    if report.status not in ("converged", "max_iter"):
        return replace(report, gap=math.inf), x
    h, admm, tuned = cast(CustomPenalty, task.penalty), settings.admm, settings.admm.rho == "auto"
    budget = admm.max_iter - report.iterations if tuned else MAX_JUDGING
    found, advice = polish(cluster, task, settings, network, x, budget)
    ending, excess = found.ending, found.excess
    if tuned:
        report, x = replace(report, objective=found.objective, iterations=report.iterations + found.steps), found.x
    elif ending == "converged":
        cluster.points.append(cluster.points[-1])  # the next solve goes on from this one's answer
        judged = replace(task, certifier=ReferenceCertifier(h, found, task.start, admm.tol))
        report, x = solve(cluster, judged, settings, {})
        if report.status in ("failed", "diverged"):
            return report, x
        ending, excess = report.status, report.gap
        if ending == "max_iter" and report.iterations < admm.max_iter:
            ending = "slow"
    else:
        excess = max(excess, (report.objective - found.objective) / (abs(found.objective) or 1.0))
        ending = "stalled" if ending == "max_iter" else ending
    reached = f"an estimated relative excess of {excess:.2g}, where tol={admm.tol:g}"
    if not math.isfinite(excess):
        reached = "a point whose excess over the optimum cannot be estimated"
    message = {
        "converged": f"The Newton decrement gives {reached}.",
        "max_iter": f"max_iter={admm.max_iter} came first, at {reached}. Raise it to go further.",
        "time_limit": f"time_limit={admm.time_limit} came first, at {reached}. Raise it to go on.",
        "slow": f'The iteration stopped improving at {reached}. Try another rho, or rho="auto".',
        "precision": f"The precision of {h.like.dtype} cannot decide whether this is the optimum: rounding hides the "
        f"weakest curvature or the gain that is left. {advice}",
        "stalled": f"Newton steps stopped gaining at {reached}. {advice}",
    }[ending]
    status: Status = "converged" if ending == "converged" else "time_limit" if ending == "time_limit" else "max_iter"
    gap = excess if status == "converged" or excess > admm.tol else math.inf
    return replace(report, status=status, message=message, gap=gap), x


class FunctionHost:
    objective: AutogradObjective
    autograd = True

    def __init__(self, build: Callable[[torch.device | None], AutogradObjective], move: bool) -> None:
        """`build` takes the worker's device, or None to stay on that of the start."""
        self._build, self._move = build, move

    def load(self, request: Load, device: torch.device) -> int:
        self.objective = self._build(device if self._move else None)
        return 0

    def __reduce__(self) -> tuple[Any, ...]:
        """Lambdas and closures reach this process's own children too."""
        import cloudpickle

        return _revive, (cloudpickle.dumps((self._build, self._move)),)


def _revive(content: bytes) -> FunctionHost:
    return FunctionHost(*pickle.loads(content))
