"""min Σ fᵢ(x) + h(x) for a user's own fᵢ and h."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_adadmm.admm.certificate import PlaneCertifier
from torch_adadmm.errors import InputError, RunError
from torch_adadmm.objectives.autograd import AutogradObjective
from torch_adadmm.penalties.custom import CustomPenalty
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.requests import Load, Measure
from torch_adadmm.run.result import Status
from torch_adadmm.run.settings import AdmmSettings, Settings
from torch_adadmm.run.solve import running, solve
from torch_adadmm.run.task import Curvature, Readout, Task
from torch_adadmm.transport.devices import check_devices

MAX_MATRIX = 200  # a Hessian costs a gradient for each variable


@dataclass(frozen=True)
class Solution:
    x: Tensor  # with the shape, type and device of the start
    status: Status  # converged, max_iter, time_limit or diverged
    message: str
    objective: float  # Σ fᵢ(x), plus h(x) if `penalty` was given
    residual: float  # the KKT residual, which has no units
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
    `rho`, `gamma` and `tau` are the paper's. The run stops at a KKT residual of `tol`.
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
        report, x = solve(cluster, task, settings, {})
    if report.status == "failed":
        raise RunError(report.message)
    x = x.to(like).view(like.shape)
    return Solution(x, report.status, report.message, report.objective, report.gap, report.iterations)


class FunctionHost:
    objective: AutogradObjective
    autograd = True

    def __init__(self, function: Callable[[Tensor], Tensor], start: Tensor, move: bool) -> None:
        self._function, self._start, self._move = function, start, move

    def load(self, request: Load, device: torch.device) -> int:
        self.objective = AutogradObjective(self._function, self._start.to(device) if self._move else self._start)
        return 0

    def answer(self, request: object) -> Tensor:
        return self.objective.typical_curvature()

    def __reduce__(self) -> tuple[Any, ...]:
        """Lambdas and closures reach this process's own children too."""
        import cloudpickle

        return _revive, (cloudpickle.dumps((self._function, self._start, self._move)),)


def _revive(content: bytes) -> FunctionHost:
    return FunctionHost(*pickle.loads(content))
