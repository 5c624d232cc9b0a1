"""The master's loop: it carries messages between the coordinator and the workers, and minds the clock."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torch_adadmm.methods.admm.coordinator import Coordinator, Outbox
from torch_adadmm.methods.admm.messages import Consensus, Update
from torch_adadmm.methods.admm.tuning.grace import GracePeriod
from torch_adadmm.objectives.base import KeptPlane
from torch_adadmm.run.endings import admm_advice, explain
from torch_adadmm.run.master.cluster import TICK, Cluster
from torch_adadmm.run.progress import Solve
from torch_adadmm.run.requests import Blank, Solved
from torch_adadmm.run.result import Status
from torch_adadmm.run.settings import AdmmSettings
from torch_adadmm.run.task import Task


class Loop(Solve):
    name = "local_solves"
    _sharpness = 1.0  # of the hinge's smoothing, as a worker last told it

    def __init__(self, cluster: Cluster, coordinator: Coordinator, task: Task, limits: AdmmSettings) -> None:
        super().__init__(cluster, task, limits)
        self.coordinator, self._grace = coordinator, GracePeriod(coordinator.parameters.strategy.grace)
        self._late: list[tuple[int, Update | None]] = []  # replies that came after the verdict

    def run(self, warm_starts: Sequence[Tensor]) -> None:
        self._recall()
        opening = self.coordinator.start(self._starts(warm_starts), self._task.curvature.negative)
        self._cluster.drain()
        self._send(opening)
        self._finish()
        self._pass_on_certificates()

    def run_on(self, task: Task) -> None:
        self._task, late, self._late = task, self._late, []
        self._send(self.coordinator.change_penalty(task.scope, task.certifier, task.curvature.ridge))
        for worker, reply in late:
            self._take(worker, reply)
        self._finish()
        self._pass_on_certificates()

    def _iterate(self) -> str:
        cluster, coordinator = self._cluster, self.coordinator
        opened: float | None = None
        while coordinator.verdict is None:
            self._pass_on_certificates()
            now = cluster.now()
            if coordinator.iteration >= self._limits.max_iter:
                coordinator.check_last(self._evidence_at)
                return coordinator.verdict or "max_iter"
            if self.is_out_of_time():
                return "time_limit"
            opened = (now if opened is None else opened) if coordinator.is_open() else None
            due = math.inf if opened is None else self._grace.deadline(opened)
            if now >= due:
                opened, before = None, coordinator.iteration
                self._send(coordinator.step(self._grace.stragglers()))
                if coordinator.iteration > before:
                    cluster.observer.stepped(self)
            elif replies := cluster.receive(min(TICK, due - now)):
                for worker, reply in replies:
                    self._receive(worker, reply)
            else:
                cluster.observer.waiting(self)
        return coordinator.verdict

    def _send(self, outbox: Outbox) -> None:
        now = self._cluster.now()
        for worker, message in outbox.items():
            if isinstance(message, Consensus):  # other work says nothing of how long a round takes
                self._grace.sent(worker, now)
        self._cluster.send(outbox)

    def _receive(self, worker: int, reply: object) -> None:
        self._grace.returned(worker, self._cluster.now())
        update = None
        if isinstance(reply, Solved) and self.coordinator.is_well_formed(reply.update):
            self._tally(worker, reply)
            update = reply.update
            if isinstance(update.evidence, KeptPlane) and (collector := self._collector):
                collector.note_multipliers(worker, update.evidence.multipliers.cpu().numpy())
                self._sharpness = update.evidence.sharpness
        elif not isinstance(reply, Blank):
            self._cluster.replace(worker, "it sent a malformed update")
        self._take(worker, update)

    def _take(self, worker: int, update: Update | None) -> None:
        coordinator = self.coordinator
        if coordinator.verdict:
            self._late.append((worker, update))
        else:
            self._send(coordinator.rejoin(worker) if update is None else coordinator.receive(worker, update))

    def _tally(self, worker: int, reply: Solved) -> None:
        tally = self._cluster.credit(worker, useful=reply.update.evidence is not None)
        tally.updates += reply.solved
        tally.inner_steps += reply.update.inner_steps

    def _pass_on_certificates(self) -> None:
        for iteration, found in self.coordinator.auditor.take_checked():
            self._show(iteration, found)

    @property
    def iteration(self) -> int:
        return self.coordinator.iteration

    @property
    def max_delay(self) -> int:
        return self.coordinator.max_delay

    def _position(self) -> tuple[Tensor, float, np.ndarray] | None:
        multipliers = self._collector.multipliers() if self._collector else None
        return None if multipliers is None else (self.best.model, self._sharpness, multipliers)

    def _figures(self) -> dict[str, float]:
        return self.coordinator.figures()

    def _explain(self, ending: str) -> tuple[Status, str]:
        advice = admm_advice(ending, self.coordinator.parameters, self._task.curvature.negative)
        return explain(ending, self.certifier, self._limits, self.iteration, advice)
