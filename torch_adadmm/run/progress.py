"""What both of the master's loops share: how a solve ends, and the observer's view of it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from torch_adadmm.admm.certificate import Certificate, Certifier
from torch_adadmm.errors import Interrupted, RunError
from torch_adadmm.objectives.base import Evidence
from torch_adadmm.run.cluster import Cluster
from torch_adadmm.run.requests import Tangent
from torch_adadmm.run.result import Report, Snapshot, SparsePoint, Status
from torch_adadmm.run.settings import AdmmSettings
from torch_adadmm.run.task import Task


class Solve(ABC):
    """Also serves as the observer's Progress."""

    ending: str | None = None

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
        self._cluster.observer.ended(self)
        return report

    def _starts(self, warm_starts: Sequence[Tensor]) -> list[tuple[Tensor, Sequence[Evidence]]]:
        task = self._task
        points = [(task.start, task.evidence or self._evidence_at(task.start))]
        return points + [(point, self._evidence_at(point)) for point in warm_starts]

    def _evidence_at(self, point: Tensor) -> list[Evidence]:
        return self._cluster.ask(Tangent(point))

    def is_out_of_time(self) -> bool:
        limit = self._limits.time_limit
        return limit is not None and self._cluster.now() - self._cluster.started >= limit

    def _show(self, iteration: int, found: Certificate) -> None:
        scalars = {"loss/objective": found.objective, "loss/gap": found.gap, "model/nonzeros": self._nonzeros(found)}
        self._cluster.observer.certified(iteration, scalars)

    def _nonzeros(self, certificate: Certificate) -> int:
        return int(certificate.model[: self._task.readout.coefficients].count_nonzero())

    def scalars(self) -> dict[str, float]:
        scalars = self._figures()
        return scalars | self._task.readout.extra_scalars(scalars) if self._task.readout.extra_scalars else scalars

    def model(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self._task.readout.as_model(self.best.model) if self._task.readout.as_model else None

    def snapshot(self) -> Snapshot:
        points, place = self._cluster.points, self._cluster.solves
        best = SparsePoint.of(self._task.readout.to_saved(self.best.model).numpy())
        return Snapshot(self.iteration, (*points[:place], best, *points[place + 1 :]))

    def report(self, status: Status = "running", message: str = "") -> Report:
        seconds = self._cluster.now() - self._cluster.started
        tallies = self._cluster.reports
        return Report(
            status=status,
            message=message,
            objective=self.best.objective,
            gap=self.best.gap,
            certificate="duality_gap" if self.certifier.has_gap else "kkt_residual",
            nonzeros=self._nonzeros(self.best),
            iterations=self.iteration,
            rounds=sum(tally.updates for tally in tallies) / len(tallies),
            max_delay=self.max_delay,
            solve_seconds=seconds,
            workers=tuple(replace(one, idle_seconds=max(0.0, seconds - one.busy_seconds)) for one in tallies),
        )
