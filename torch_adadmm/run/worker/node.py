"""What runs at a worker's end of a transport."""

import os
import random
from typing import Protocol

import torch

from torch_adadmm.errors import InputError
from torch_adadmm.linalg.cuda_library import load_linalg
from torch_adadmm.linalg.factor import MAX_MATRIX
from torch_adadmm.local_solvers import SOLVERS
from torch_adadmm.local_solvers.base import LocalSolver
from torch_adadmm.methods.admm.messages import Begin, Carry, Check, Consensus
from torch_adadmm.methods.admm.responder import Responder
from torch_adadmm.objectives.base import LocalObjective
from torch_adadmm.objectives.rows import RowObjective
from torch_adadmm.oracle.requests import Pass, Request
from torch_adadmm.run.handover import Handover
from torch_adadmm.run.requests import Answered, Blank, Load, Refusal, Solved, Tangent
from torch_adadmm.run.result import WorkerReport
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.worker.cores import keep_apart, take_share_of_cores
from torch_adadmm.transport.base import Clock
from torch_adadmm.transport.devices import check_devices, worker_device
from torch_adadmm.transport.environment import current_rank


class Host(Protocol):
    """Owns a worker's data, and has built `objective` by the time that the iteration begins."""

    autograd: bool  # its objective needs it. Small operations are quicker without.

    @property
    def objective(self) -> LocalObjective: ...

    def load(self, request: Load, device: torch.device) -> int:
        """Returns the number of rows."""

    def answer(self, request: object) -> object: ...


class Node:
    def __init__(
        self, host: Host, worker: int, settings: Settings, clock: Clock, pauses: random.Random | None = None
    ) -> None:
        self._host, self._number, self._settings, self._clock = host, worker, settings, clock
        self._random = pauses or random.Random(f"{settings.seed}/{worker}")
        self._device = worker_device(settings.device, worker, settings.backend)
        self._worker: Responder | None = None
        self._carry: Carry | None = None  # from another holder, until it is taken up
        self._refusal = _check_rank(settings)
        take_share_of_cores(settings)

    def __call__(self, message: object) -> object:
        if self._refusal:
            return self._refusal
        with torch.inference_mode(not self._host.autograd):
            return self._answer(message)

    def hand_over(self) -> Handover:
        objective = getattr(self._host, "objective", None)
        with torch.inference_mode(not self._host.autograd):
            return Handover(objective and objective.save_state(), self._worker.carry() if self._worker else self._carry)

    def take_over(self, handover: Handover) -> None:
        """ADMM's part costs a Hessian, and so waits for a message that needs it."""
        self._worker, self._carry = None, handover.admm
        if handover.objective is not None:
            with torch.inference_mode(not self._host.autograd):
                self._host.objective.restore_state(handover.objective)

    def _answer(self, message: object) -> object:
        try:
            match message:
                case Consensus() | Check() if self._worker is None and self._carry is None:
                    return Blank()
                case Begin() | Consensus() | Check():
                    return self._iterate(message)
                case Request():
                    return self._serve(message)
                case Tangent():
                    self._worker = self._carry = None
                    self._host.objective.restrict(None)
                    return self._host.objective.evidence(message.point.to(self._host.objective.device))
                case Load():
                    load_linalg(self._device)  # a user's function may factorise as it loads
                    rows = self._host.load(message, self._device)
                    keep_apart(self._number, self._settings)
                    return WorkerReport(self._number + self._settings.first_rank, os.getpid(), str(self._device), rows)
            return self._host.answer(message)
        except InputError as error:
            return Refusal(str(error))

    def _iterate(self, message: Begin | Consensus | Check) -> Solved:
        started = self._clock.now()
        carry, self._carry = self._carry, None
        if carry and not isinstance(message, Begin):
            self._worker = Responder(self._host.objective, self._make_solver, carry.begin, carry.metric)
        if isinstance(message, Begin):
            self._worker = Responder(self._host.objective, self._make_solver, message)
            update = self._worker.opening()
        else:
            assert self._worker is not None
            update = self._worker.answer(message)
        if isinstance(message, Consensus):
            self._dawdle()
        return Solved(update, self._clock.now() - started, isinstance(message, Consensus))

    def _serve(self, request: Request) -> Answered:
        objective, started = self._host.objective, self._clock.now()
        self._worker = self._carry = None
        assert isinstance(objective, RowObjective)
        answer = request.answer(objective)
        if isinstance(request, Pass):
            self._dawdle()
        return Answered(answer, self._clock.now() - started)

    def _make_solver(self, objective: LocalObjective) -> LocalSolver:
        choice = self._settings.solver
        factorable = (
            objective.quadratic and objective.exact_curvature and min(objective.size, objective.rank) <= MAX_MATRIX
        )
        name = choice.name if choice.name != "auto" else "closed_form" if factorable else "lbfgs"
        return SOLVERS[name](objective, choice.tol, choice.max_steps)

    def _dawdle(self) -> None:
        delay = self._settings.delay
        seconds = delay.seconds[self._number % len(delay.seconds)]
        if self._random.random() < delay.pause_probability:
            seconds += delay.pause_seconds
        if seconds:
            self._clock.sleep(seconds)


def _check_rank(settings: Settings) -> Refusal | None:
    """The master has checked the devices of its own node alone."""
    try:
        if rank := current_rank():
            check_devices(settings.device, settings.workers, settings.backend)
    except InputError as error:
        return Refusal(f"On rank {rank}, {error}")
    return None
