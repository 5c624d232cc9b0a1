"""The master's loop: it carries messages between the coordinator and the workers, and minds the clock."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from torch_adadmm.admm.certificate import Certificate
from torch_adadmm.admm.coordinator import Coordinator, Outbox
from torch_adadmm.admm.messages import Consensus, Update
from torch_adadmm.admm.tuning.grace import GracePeriod
from torch_adadmm.errors import Interrupted, RunError
from torch_adadmm.objectives.base import Evidence
from torch_adadmm.run.cluster import TICK, Cluster
from torch_adadmm.run.endings import explain
from torch_adadmm.run.requests import Blank, Solved, Tangent
from torch_adadmm.run.result import Report, Snapshot, SparsePoint, Status
from torch_adadmm.run.settings import AdmmSettings
from torch_adadmm.run.task import Readout, Task


class Loop:
    """Also serves as the observer's Progress."""

    def __init__(self, cluster: Cluster, coordinator: Coordinator, task: Task, limits: AdmmSettings) -> None:
        self._cluster, self.coordinator, self._task, self._limits = cluster, coordinator, task, limits
        self._grace = GracePeriod(coordinator.parameters.strategy.grace)
        self._late: list[tuple[int, Update | None]] = []  # replies that came after the verdict

    @property
    def _readout(self) -> Readout:
        return self._task.readout

    def run(self, warm_starts: Sequence[Tensor]) -> Report:
        """It begins at the best of these and the task's own start."""
        task = self._task
        points = [(task.start, task.evidence or self._evidence_at(task.start))]
        points += [(point, self._evidence_at(point)) for point in warm_starts]
        opening = self.coordinator.start(points, task.curvature.negative)
        self._cluster.drain()
        self._send(opening)
        return self._finish()

    def run_on(self, task: Task) -> Report:
        """After a run that converged, with another penalty."""
        self._task, late, self._late = task, self._late, []
        self._send(self.coordinator.change_penalty(task.scope, task.certifier, task.curvature.ridge))
        for worker, reply in late:
            self._take(worker, reply)
        return self._finish()

    def _finish(self) -> Report:
        coordinator, task = self.coordinator, self._task
        try:
            ending = self._iterate()
            if ending == "max_iter":
                coordinator.check_last(self._evidence_at)
                ending = coordinator.verdict or ending
            report = self.report(*explain(ending, coordinator, task, self._limits))
        except Interrupted:
            report = self.report(*explain("interrupted", coordinator, task, self._limits))
        except RunError as error:
            report = self.report("failed", str(error))
        self._pass_on_certificates()
        self._cluster.observer.ended(self)
        return report

    def _evidence_at(self, point: Tensor) -> list[Evidence]:
        return self._cluster.ask(Tangent(point))

    def _iterate(self) -> str:
        cluster, coordinator = self._cluster, self.coordinator
        opened: float | None = None
        while coordinator.verdict is None:
            self._pass_on_certificates()
            now = cluster.now()
            if coordinator.iteration >= self._limits.max_iter:
                return "max_iter"
            if now - cluster.started >= (self._limits.time_limit or math.inf):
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
        now = self._cluster.now()
        self._cluster.observer.arrived(worker, now - self._cluster.started, reply.busy_seconds)
        tally = self._cluster.reports[worker]
        tally.updates += reply.solved
        tally.inner_steps += reply.update.inner_steps
        tally.busy_seconds += reply.busy_seconds
        if reply.update.evidence is not None:
            self._cluster.recovery.has_worked(worker)

    def _pass_on_certificates(self) -> None:
        for iteration, found in self.coordinator.auditor.take_checked():
            scalars = {"loss/objective": found.objective, "loss/gap": found.gap}
            self._cluster.observer.certified(iteration, scalars | {"model/nonzeros": self._nonzeros(found)})

    def _nonzeros(self, certificate: Certificate) -> int:
        return int(certificate.model[: self._readout.coefficients].count_nonzero())

    @property
    def iteration(self) -> int:
        return self.coordinator.iteration

    def scalars(self) -> dict[str, float]:
        scalars = self.coordinator.figures()
        return scalars | self._readout.extra_scalars(scalars) if self._readout.extra_scalars else scalars

    def model(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self._readout.as_model(self.coordinator.best.model) if self._readout.as_model else None

    def snapshot(self) -> Snapshot:
        points, place = self._cluster.points, self._cluster.solves
        best = SparsePoint.of(self._readout.to_saved(self.coordinator.best.model).numpy())
        return Snapshot(self.iteration, (*points[:place], best, *points[place + 1 :]))

    def report(self, status: Status = "running", message: str = "") -> Report:
        coordinator, seconds = self.coordinator, self._cluster.now() - self._cluster.started
        tallies = self._cluster.reports
        return Report(
            status=status,
            message=message,
            objective=coordinator.best.objective,
            gap=coordinator.best.gap,
            certificate="duality_gap" if coordinator.auditor.certifier.has_gap else "kkt_residual",
            nonzeros=self._nonzeros(coordinator.best),
            iterations=coordinator.iteration,
            rounds=sum(tally.updates for tally in tallies) / len(tallies),
            max_delay=coordinator.max_delay,
            solve_seconds=seconds,
            workers=tuple(replace(one, idle_seconds=max(0.0, seconds - one.busy_seconds)) for one in tallies),
        )
