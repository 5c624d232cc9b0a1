"""What runs at a worker's end of a transport."""

import os
from functools import partial
from typing import Protocol

import torch

from torch_adadmm import work
from torch_adadmm.errors import InputError
from torch_adadmm.linalg.cuda_library import load_linalg
from torch_adadmm.linalg.factor import MAX_MATRIX
from torch_adadmm.local_solvers import SOLVERS
from torch_adadmm.local_solvers.base import LocalSolver
from torch_adadmm.methods.admm.session import AdmmSession
from torch_adadmm.objectives.base import LocalObjective
from torch_adadmm.run.replies import Handover, Refusal, Reply
from torch_adadmm.run.requests import Load
from torch_adadmm.run.result import WorkerReport
from torch_adadmm.run.settings import Settings, SolverSettings
from torch_adadmm.run.worker.cores import keep_apart, take_share_of_cores
from torch_adadmm.run.worker.delays import Delays
from torch_adadmm.team.request import Request
from torch_adadmm.transport.base import Clock
from torch_adadmm.transport.devices import check_devices, worker_device
from torch_adadmm.transport.environment import current_rank

REQUEST_OPERATIONS = 15  # to take a request up and to answer it, as the simulator charges them


class Host(Protocol):
    """Owns a worker's data, and has built `objective` by the time that the iteration begins."""

    autograd: bool  # its objective needs it. Small operations are quicker without.

    @property
    def objective(self) -> LocalObjective: ...

    def load(self, request: Load, device: torch.device) -> int:
        """Returns the number of rows."""


class Node:
    """The Worker that a request finds."""

    def __init__(self, host: Host, worker: int, settings: Settings, clock: Clock, delays: Delays | None = None) -> None:
        self.host, self._number, self._settings, self._clock = host, worker, settings, clock
        self._delays = delays or Delays(settings.delay, worker, settings.seed, clock)
        self._device = worker_device(settings.device, worker, settings.backend)
        self.session = AdmmSession(partial(_make_solver, settings.solver))
        self._refusal = _check_rank(settings)
        take_share_of_cores(settings)

    def __call__(self, request: Request) -> Reply | Refusal:
        if self._refusal:
            return self._refusal
        started, worked = self._clock.now(), self._clock.worked()
        work.charge(work.vectors(REQUEST_OPERATIONS, 0))
        try:
            with torch.inference_mode(not self.host.autograd):
                answer = request.answer(self)
        except InputError as error:
            return Refusal(str(error))
        factor = self._delays.compute(self._clock.worked() - worked, request.main.is_update and answer is not None)
        reply = Reply(answer, self._clock.now() - started)
        self._delays.carry(request, answer, factor)
        return reply

    @property
    def objective(self) -> LocalObjective:
        return self.host.objective

    def load(self, request: Load) -> WorkerReport:
        load_linalg(self._device)  # a user's function may factorise as it loads
        rows = self.host.load(request, self._device)
        keep_apart(self._number, self._settings)
        return WorkerReport(self._number + self._settings.first_rank, os.getpid(), str(self._device), rows)

    def hand_over(self) -> Handover:
        objective = getattr(self.host, "objective", None)
        with torch.inference_mode(not self.host.autograd):
            return Handover(objective and objective.save_state(), self.session.hand_over())

    def take_over(self, handover: Handover) -> None:
        self.session.take_over(handover.admm)
        if handover.objective is not None:
            with torch.inference_mode(not self.host.autograd):
                self.objective.restore_state(handover.objective)


def _make_solver(choice: SolverSettings, objective: LocalObjective) -> LocalSolver:
    factorable = objective.quadratic and objective.exact_curvature and min(objective.size, objective.rank) <= MAX_MATRIX
    name = choice.name if choice.name != "auto" else "closed_form" if factorable else "lbfgs"
    return SOLVERS[name](objective, choice.tol, choice.max_steps)


def _check_rank(settings: Settings) -> Refusal | None:
    """The master has checked the devices of its own node alone."""
    try:
        if rank := current_rank():
            check_devices(settings.device, settings.workers, settings.backend)
    except InputError as error:
        return Refusal(f"On rank {rank}, {error}")
    return None
