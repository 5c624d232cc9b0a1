"""min Σ fᵢ(x) + h(x) for a user's own fᵢ and h."""

import math
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_adadmm.admm.certificate import PlaneCertifier
from torch_adadmm.errors import InputError, RunError
from torch_adadmm.objectives.autograd import AutogradObjective, Products
from torch_adadmm.penalties.custom import CustomPenalty
from torch_adadmm.problems.polish import ReferenceCertifier, polish
from torch_adadmm.problems.quadratic_model import MAX_MATRIX
from torch_adadmm.run.cluster import Cluster
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.requests import Load, Measure
from torch_adadmm.run.result import Report, SparsePoint, Status
from torch_adadmm.run.settings import AdmmSettings, Settings
from torch_adadmm.run.solve import running, solve
from torch_adadmm.run.task import Curvature, Readout, Task
from torch_adadmm.transport.devices import check_devices

CRAWL = 20  # iterations a worker, after which Newton steps help the self-tuned iteration along
MAX_JUDGING = 1000  # Newton steps that only find the optimum, to judge the paper's iteration by


@dataclass(frozen=True)
class Solution:
    x: Tensor  # with the shape, type and device of the start
    status: Status  # converged, max_iter, time_limit or diverged
    message: str
    objective: float  # Σ fᵢ(x), plus h(x) if `penalty` was given
    residual: float  # an estimate of the objective's relative excess over the optimum; inf if there is none
    iterations: int


def minimize(
    functions: Sequence[Callable[[Tensor], Tensor]],
    start: Tensor,
    *,
    prox: Callable[[Tensor, float], Tensor] | None = None,
    penalty: Callable[[Tensor], Tensor | float] | None = None,
    rho: Any = "auto",
    gamma: float = 0.0,
    tau: Any = "auto",
    tol: float = 1e-6,
    max_iter: int = 100_000,
    time_limit: float | None = None,
    transport: str = "threads",
    device: str | None = None,
) -> Solution:
    """Minimises Σ fᵢ(x) + h(x) by asynchronous ADMM, with one worker for each function.

    Each fᵢ maps a tensor like `start` to one number, and autograd gives its gradient. `prox(v, step)` returns
    argmin h(x) + ‖x − v‖²/(2·step); without it h is 0. `penalty(x)` is h(x), and serves to report the objective.
    The functions get x on the device of `start`. With `device="cuda"`, the workers take the GPUs in turn instead.
    `rho`, `gamma` and `tau` are the paper's. The run has converged when the Newton decrement puts the objective
    within `tol` of a local optimum, relative to its size. With `rho="auto"`, Newton steps finish what ADMM leaves.
    """
    if not functions or not all(map(callable, functions)):
        raise InputError("functions must be a list with one function for each worker.")
    if not isinstance(start, Tensor) or start.dtype not in (torch.float32, torch.float64) or not start.numel():
        raise InputError("start must be a tensor of float64 or float32, with at least one entry.")
    if penalty is not None and prox is None:
        raise InputError("penalty only reports h(x). To minimise with it, give its prox too.")
    admm = AdmmSettings(rho, gamma, tau, tol=tol, max_iter=max_iter, time_limit=time_limit)
    if "theory" in (rho, gamma):
        raise InputError("The theorems need a Lipschitz constant, which a function does not reveal. Give numbers.")
    settings = Settings(len(functions), admm=admm, transport=transport, device=device or start.device.type)
    check_devices(settings.device, settings.workers, settings.backend)

    like = start.detach()
    h = CustomPenalty(like, prox, penalty)
    point = h.prox(like.to("cpu", torch.float64).flatten(), torch.tensor(1e-12))  # into the domain of h
    first = point.to(like).view(like.shape)
    hosts = [FunctionHost(function, first, move=device is not None) for function in functions]
    with running(hosts, settings, Observer()) as cluster:
        cluster.load(Load())
        typical = torch.stack([scale.cpu() for scale in cluster.ask(Measure())]).sum(0)
        task = Task(
            h, PlaneCertifier(h, typical, convex=False), point, Curvature(typical, MAX_MATRIX), Readout(len(point))
        )
        report, x = _finish(cluster, task, h, settings, *_approach(cluster, task, h, settings))
    if report.status == "failed":
        raise RunError(report.message)
    x = x.to(like).view(like.shape)
    return Solution(x, report.status, report.message, report.objective, report.gap, report.iterations)


def _approach(cluster: Cluster, task: Task, h: CustomPenalty, settings: Settings) -> tuple[Report, Tensor]:
    """ADMM, to a KKT residual of `tol`. Ill-conditioning makes it crawl, so it gets one push by Newton's method."""
    admm, limit = settings.admm, CRAWL * settings.workers
    if admm.rho != "auto" or admm.max_iter <= 2 * limit:
        return solve(cluster, task, settings, {})
    report, x = solve(cluster, task, replace(settings, admm=replace(admm, max_iter=limit)), {})
    if report.status != "max_iter":
        return report, x
    found = polish(cluster, h, h.rounded(x), admm.tol, limit, cluster.started + (admm.time_limit or math.inf))
    cluster.iterations += found.steps
    if found.ending == "precision":
        return replace(report, iterations=cluster.iterations), found.x
    cluster.points.append(SparsePoint.of(found.x.numpy()))  # the next solve's warm start
    report, x = solve(cluster, task, settings, {})
    return report, found.x if found.ending == "converged" and report.status == "max_iter" else x


def _finish(
    cluster: Cluster, task: Task, h: CustomPenalty, settings: Settings, report: Report, x: Tensor
) -> tuple[Report, Tensor]:
    """ADMM has stopped at a KKT residual, which depends on the units and on the start. The decrement does not."""
    if report.status not in ("converged", "max_iter"):
        return replace(report, gap=math.inf), x
    admm, tuned = settings.admm, settings.admm.rho == "auto"
    deadline = cluster.started + (admm.time_limit or math.inf)
    budget = admm.max_iter - report.iterations if tuned else MAX_JUDGING
    found = polish(cluster, h, h.rounded(x), admm.tol, budget, deadline)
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
    wider = "Use float64 for the start and the data" if h.like.dtype == torch.float32 else "Raise tol"
    message = {
        "converged": f"The Newton decrement gives {reached}.",
        "max_iter": f"max_iter={admm.max_iter} came first, at {reached}. Raise it to go further.",
        "time_limit": f"time_limit={admm.time_limit} came first, at {reached}. Raise it to go on.",
        "slow": f'The iteration stopped improving at {reached}. Try another rho, or rho="auto".',
        "precision": f"The precision of {h.like.dtype} cannot decide whether this is the optimum: rounding hides the "
        f"weakest curvature or the gain that is left. {wider}, or centre and decorrelate the variables.",
        "stalled": f"Newton steps stopped gaining at {reached}. A function may have a kink here, which belongs in "
        "prox, or no minimum; or the Hessian is too ill-conditioned, and the variables need rescaling.",
    }[ending]
    status: Status = "converged" if ending == "converged" else "time_limit" if ending == "time_limit" else "max_iter"
    gap = excess if status == "converged" or excess > admm.tol else math.inf
    return replace(report, status=status, message=message, gap=gap), x


class FunctionHost:
    objective: AutogradObjective
    autograd = True

    def __init__(self, function: Callable[[Tensor], Tensor], start: Tensor, move: bool) -> None:
        self._function, self._start, self._move = function, start, move

    def load(self, request: Load, device: torch.device) -> int:
        self.objective = AutogradObjective(self._function, self._start.to(device) if self._move else self._start)
        return 0

    def answer(self, request: object) -> Tensor:
        if isinstance(request, Products):
            device = self.objective.device
            return self.objective.products(request.point.to(device), request.directions.to(device))
        return self.objective.typical_curvature()

    def __reduce__(self) -> tuple[Any, ...]:
        """Lambdas and closures reach this process's own children too."""
        import cloudpickle

        return _revive, (cloudpickle.dumps((self._function, self._start, self._move)),)


def _revive(content: bytes) -> FunctionHost:
    return FunctionHost(*pickle.loads(content))
