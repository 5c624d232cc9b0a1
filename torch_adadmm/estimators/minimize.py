"""min Σ fᵢ(x) + h(x) for a user's own fᵢ and h, over a tensor or the parameters of a module."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torch_adadmm.errors import InputError
from torch_adadmm.problems.custom import FunctionHost, Solution, solve_custom
from torch_adadmm.problems.variables.module_variable import ModuleVariable
from torch_adadmm.problems.variables.variable import Prox, Value, Variable
from torch_adadmm.run.groups.process_group import ProcessGroup
from torch_adadmm.run.groups.script import joined
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.settings import AdmmSettings, Settings, SolverSettings
from torch_adadmm.transport.devices import check_devices

if TYPE_CHECKING:
    from torch_adadmm.outputs.board import Board

NETWORK_SOLVER = SolverSettings(max_steps=10)  # a longer local solve only takes a network further from the consensus

Function = Callable[[Any], Tensor]


def minimize(
    functions: Sequence[Function] | Function,
    start: Tensor | nn.Module,
    *,
    prox: Prox | None = None,
    penalty: Value | None = None,
    prox_on: Iterable[str | Tensor] | str | Tensor | None = None,
    rho: Any = "auto",
    gamma: float = 0.0,
    tau: Any = "auto",
    tol: float = 1e-6,
    max_iter: int = 100_000,
    time_limit: float | None = None,
    transport: str = "threads",
    backend: str = "gloo",
    device: str | torch.device | None = None,
    log_dir: str | os.PathLike[str] | None = None,
) -> Solution:
    """Minimises Σ fᵢ(x) + h(x) by asynchronous ADMM, with one worker for each function.

    Each fᵢ maps a tensor like `start` to one number, and autograd gives its gradient. `prox(v, step)` returns
    argmin h(x) + ‖x − v‖²/(2·step); without it h is 0. `penalty(x)` is h(x), and serves to report the objective.

    If `start` is a module, each fᵢ takes a copy of it and returns a loss. `prox_on` lists the parameters, or their
    names, that h is a sum over: `prox` and `penalty` get each in its own shape. The answer is loaded into `start`,
    unless the run raises or diverges.

    `transport` is "threads", "processes" or "simulated". With "torchrun", each rank of a script passes its own
    function, rank 0's start and prox count, and all get the same answer. `backend` is "gloo" or "nccl".
    The functions get x on the device of `start`. With `device="cuda"`, the workers take the GPUs in turn instead.
    `log_dir` is a folder for TensorBoard, in which each call makes a run.

    `rho`, `gamma` and `tau` are the paper's. The run has converged when the Newton decrement puts the objective
    within `tol` of a local optimum, relative to its size. With `rho="auto"`, Newton steps finish what ADMM leaves.
    """
    shared = {"rho": rho, "gamma": gamma, "tau": tau, "tol": tol, "max_iter": max_iter, "time_limit": time_limit}
    call = {"estimator": "minimize"} | shared | {"prox": None if prox is None else "given"}
    with joined(transport, backend, lambda: call) as group, ExitStack() as stack:
        own, variable = _own(functions, group), _variable(start, prox, penalty, prox_on)
        admm = AdmmSettings(**shared)
        if "theory" in (rho, gamma):
            raise InputError("The theorems need a Lipschitz constant, which a function does not reveal. Give numbers.")
        place = str(device or variable.like.device)
        settings = Settings(len(own) * group.size, admm=admm, transport=transport, backend=backend, device=place)
        if (network := isinstance(start, nn.Module)) and rho == "auto":
            settings = replace(settings, solver=NETWORK_SOLVER)
        check_devices(place, settings.workers, backend, rank0_works=group.spans_ranks)
        board = None
        if log_dir is not None and not group.rank:
            board = stack.enter_context(_board(log_dir, call | {"workers": settings.workers, "transport": transport}))

        h = variable.penalty(prox, penalty)
        point = variable.agree(group, h)
        hosts = [FunctionHost(partial(variable.objective, one, point), move=device is not None) for one in own]
        with group.working(hosts, settings, board or Observer()) as worker_group:
            report, x = worker_group.lead(lambda cluster: solve_custom(cluster, h, point, settings, network))
        if board:
            board.chosen(report)
    x = variable.shaped(x)
    if report.status != "diverged":
        variable.store(x)
    message = report.message.replace("admm.", "")  # a key of the command line is an argument here
    return Solution(x, report.status, message, report.objective, report.gap, report.iterations)


def _own(functions: Any, group: ProcessGroup) -> list[Function]:
    own = list(functions) if isinstance(functions, Iterable) and not isinstance(functions, Tensor) else [functions]
    if not own or not all(map(callable, own)):
        raise InputError("functions must be a list with one function for each worker.")
    if group.spans_ranks and len(own) > 1:
        raise InputError(f'functions has {len(own)} entries, but with transport="torchrun" a rank gives its own alone.')
    return own


def _variable(start: Any, prox: Any, penalty: Any, prox_on: Any) -> Variable:
    for name, given in (("prox", prox), ("penalty", penalty)):
        if given is not None and not callable(given):
            raise InputError(f"{name} must be a function, not a {type(given).__name__}.")
    if penalty is not None and prox is None:
        raise InputError("penalty only reports h(x). To minimise with it, give its prox too.")
    if not isinstance(start, nn.Module):
        if prox_on is not None:
            raise InputError("prox_on chooses among a module's parameters, but start is no module. Leave it out.")
        return Variable(start)
    if (prox is None) != (prox_on is None):
        raise InputError(
            "With a module, prox and prox_on go together: prox_on lists the parameters, or their names, that prox "
            "applies to. For all of them, give prox_on=module.parameters()."
        )
    return ModuleVariable(start, prox_on)


def _board(log_dir: Any, hparams: Mapping[str, Any]) -> "Board":
    from torch_adadmm.outputs.board import Board  # TensorBoard is slow to import

    return Board(log_dir, {name: value for name, value in hparams.items() if value is not None})
