"""What both of the master's loops share: how a solve ends, and the observer's view of it."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.certificates.certificate import Certificate, Certifier, PlaneCertifier
from torch_adadmm.errors import Interrupted, RunError
from torch_adadmm.objectives.base import Evidence, Plane
from torch_adadmm.run.checkpoint_state import Underway
from torch_adadmm.run.endings import RUNAWAY
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.requests import Recall, Tangent
from torch_adadmm.run.result import Report, Snapshot, SparsePoint, Status
from torch_adadmm.run.settings import AdmmSettings
from torch_adadmm.run.state_collector import StateCollector, collector_of
from torch_adadmm.run.task import Task

log = logging.getLogger(__name__)

SAME_OBJECTIVE = 1e-9  # relative. More than rounding means another problem, as with another dtype.


class Solve(ABC):
    """Also serves as the observer's Progress."""

    ending: str | None = None
    name: str  # of the iteration

    def __init__(self, cluster: Cluster, task: Task, limits: AdmmSettings) -> None:
        self._cluster, self._task, self._limits = cluster, task, limits

    @abstractmethod
    def run(self, warm_starts: Sequence[Tensor]) -> None:
        """It begins at the best of these and the task's own start."""

    @abstractmethod
    def run_on(self, task: Task) -> None:
        """With another penalty."""

    @property
    @abstractmethod
    def iteration(self) -> int: ...

    @property
    @abstractmethod
    def max_delay(self) -> int: ...

    @abstractmethod
    def _figures(self) -> dict[str, float]: ...

    @abstractmethod
    def _iterate(self) -> str: ...

    @abstractmethod
    def _explain(self, ending: str) -> tuple[Status, str]: ...

    @abstractmethod
    def _position(self) -> tuple[Tensor, float, np.ndarray | None] | None:
        """The point, the tuning and the multipliers of `Underway`, once it has them."""

    @property
    def _collector(self) -> StateCollector | None:
        """If the solve has more to keep than its point."""
        collector = collector_of(self._cluster.observer)
        return collector if collector and collector.kinked else None

    @property
    def certifier(self) -> Certifier:
        return self._task.certifier

    @property
    def best(self) -> Certificate:
        assert self.certifier.best is not None
        return self.certifier.best

    def _finish(self) -> None:
        try:
            self.ending = self._iterate()
        except Interrupted:
            self.ending = "interrupted"
        except RunError as error:
            self.ending, self._failure = "failed", str(error)

    def conclude(self) -> Report:
        assert self.ending is not None
        report = (
            self.report("failed", self._failure)
            if self.ending == "failed"
            else self.report(*self._explain(self.ending))
        )
        if self.certifier.runs_away():
            report = replace(report, message=f"{report.message} {RUNAWAY}")
            if self._task.readout.as_model and report.status == "converged":  # as a rule, a path's end does so
                log.warning(RUNAWAY)
        self._cluster.observer.ended(self)
        return report

    def _starts(self, warm_starts: Sequence[Tensor]) -> list[tuple[Tensor, Sequence[Evidence]]]:
        task = self._task
        points = [(task.start, task.evidence or self._evidence_at(task.start))]
        points += [(point, self._evidence_at(point)) for point in warm_starts]
        if warm_starts:
            self._recall_bound(*points[-1])
        return points

    def _recall_bound(self, point: Tensor, evidence: Sequence[Evidence]) -> None:
        """An earlier attempt's lower bound holds if the problem is the same, which its point's objective confirms."""
        certifier, collector = self.certifier, self._collector
        proof = collector.earlier.proofs.get(self._cluster.solves) if collector else None
        if proof and isinstance(certifier, PlaneCertifier) and certifier.best is None:
            objective = sum(cast(Plane, plane).value for plane in evidence) + certifier.penalty.value(point)
            if math.isclose(objective, proof.objective, rel_tol=SAME_OBJECTIVE):
                certifier.offer(point, objective, proof.bound - abs(objective - proof.objective))
                certifier.forget()

    def _recall(self) -> tuple[Tensor, float] | None:
        """Hands the workers this solve's earlier multipliers. Returns the point and tuning, if of this iteration."""
        cluster, task, collector = self._cluster, self._task, self._collector
        underway = collector.take_underway(cluster.solves, len(task.start)) if collector else None
        if not (collector and underway):
            return None
        if underway.multipliers is not None:
            parts = tuple(map(torch.from_numpy, collector.by_shard(underway.multipliers)))
            cluster.ask(Recall(parts, underway.tuning if underway.iteration == "local_solves" else 1.0))
        point = task.penalty.project(task.readout.from_saved(torch.tensor(underway.point)))
        return (point, underway.tuning) if underway.iteration == self.name else None

    def _evidence_at(self, point: Tensor) -> list[Evidence]:
        return self._cluster.ask(Tangent(point))

    def is_out_of_time(self) -> bool:
        limit = self._limits.time_limit
        return limit is not None and self._cluster.now() - self._cluster.started >= limit

    def _show(self, iteration: int, found: Certificate) -> None:
        scalars = {"loss/objective": found.objective, "loss/gap": found.gap, "model/nonzeros": self._nonzeros(found)}
        if 0 < found.gap < math.inf:  # TensorBoard's axis is linear
            scalars["loss/log10_gap"] = math.log10(found.gap)
        self._cluster.observer.certified(iteration, scalars)

    def _nonzeros(self, certificate: Certificate) -> int:
        return int(certificate.model[: self._task.readout.coefficients].count_nonzero())

    def scalars(self) -> dict[str, float]:
        scalars = self._figures()
        for (worker, late), count in self._cluster.stand_ins.items():
            scalars[f"late/worker_{late}"] = self._cluster.reports[late].late
            scalars[f"stepped_in/worker_{worker}_for_{late}"] = count
        return scalars | self._task.readout.extra_scalars(scalars) if self._task.readout.extra_scalars else scalars

    def model(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self._task.readout.as_model(self.best.model) if self._task.readout.as_model else None

    def snapshot(self) -> Snapshot:
        points, place = self._cluster.points, self._cluster.solves
        best = SparsePoint.of(self._task.readout.to_saved(self.best.model).numpy())
        if collector := self._collector:
            collector.note_proof(place, self.best.objective, self.best.gap if self.certifier.has_gap else math.inf)
            if position := self._position():
                point, tuning, multipliers = position
                saved = self._task.readout.to_saved(point).numpy().copy()
                collector.note_underway(Underway(place, self.name, tuning, saved, multipliers))
        collector = collector_of(self._cluster.observer)
        state = collector.state() if collector else None
        return Snapshot(self.iteration, (*points[:place], best, *points[place + 1 :]), state)

    def report(self, status: Status = "running", message: str = "") -> Report:
        return Report(
            status=status,
            message=message,
            objective=self.best.objective,
            gap=self.best.gap,
            certificate=self.certifier.measure,
            nonzeros=self._nonzeros(self.best),
            iterations=self.iteration,
            max_delay=self.max_delay,
            **self._cluster.costs(),
        )
