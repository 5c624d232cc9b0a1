"""Drives a method through one solve: it minds the limits, shows the progress, and says how it ended."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
from torch import Tensor

from torch_adadmm.certificates.certificate import Certificate, Certifier
from torch_adadmm.errors import Interrupted, RunError
from torch_adadmm.methods.base import Method, Monitor, Position, Start
from torch_adadmm.methods.task import Task
from torch_adadmm.oracle.requests import Tangent
from torch_adadmm.run.endings import RUNAWAY, SEPARABLE, explain
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.result import Report, Snapshot, Status
from torch_adadmm.run.settings import AdmmSettings
from torch_adadmm.run.snapshots import recall_bound, recall_position, take_snapshot

log = logging.getLogger(__name__)

NEAR_LIMIT = 0.6  # of the time. The rest should leave room for a round of the slowest worker.


class _OutOfTime(Exception):
    """The limit may pass while the method waits for a worker."""


class Side(Protocol):
    """Work beside a method's own, which may raise its certifier's lower bound."""

    def after_update(self) -> None: ...

    def at_ending(self, ending: str) -> None: ...


class Driver:
    """It is the method's Monitor, and the observer's Progress."""

    ending: str | None = None

    def __init__(
        self,
        cluster: Cluster,
        task: Task,
        limits: AdmmSettings,
        make: Callable[[Monitor], Method],
        aside: bool = False,
        side: Callable[[Task], Side | None] | None = None,
    ) -> None:
        """A solve `aside` serves another one's certificate. It is neither shown nor resumed."""
        self._cluster, self._task, self._limits, self._aside = cluster, task, limits, aside
        self._observer = Observer() if aside else cluster.observer
        self.method, self._make_side = make(self), side
        self._side = side(task) if side else None

    def run(self, warm_starts: Sequence[Tensor]) -> None:
        """It begins at the best of these and the task's own start."""
        cluster, task = self._cluster, self._task
        resumed = None if self._aside else recall_position(cluster, task, self.method.name)
        starts: list[Start] = [(task.start, task.evidence or cluster.gather(Tangent(task.start)))]
        starts += [(point, cluster.gather(Tangent(point))) for point in warm_starts]
        if warm_starts:
            recall_bound(cluster, task, *starts[-1])
        cluster.drain()
        self.run_from(starts, resumed)

    def run_from(self, starts: Sequence[Start], resumed: Position | None = None) -> None:
        self.method.start(starts, resumed)
        self._finish()

    def go_on(self, max_iter: int) -> None:
        """After that limit has ended it."""
        self._limits = replace(self._limits, max_iter=max_iter)
        self._finish()

    def raise_failure(self) -> None:
        """For a solve that serves another, which is to end as this one has."""
        if self.ending == "failed":
            raise RunError(self._failure)
        if self.ending == "interrupted":
            raise Interrupted

    def run_on(self, task: Task) -> None:
        """With another penalty."""
        self._task, self._side = task, self._make_side(task) if self._make_side else None
        self.method.change_penalty(task)
        self._finish()

    def _finish(self) -> None:
        try:
            with self._cluster.calling_when_idle(self._idle):
                self.ending = self._iterate()
                if self._side:
                    self._side.at_ending(self.ending)
                    self.ending = "converged" if self._is_proved() else self.ending
        except _OutOfTime:
            self.ending = "time_limit"
        except Interrupted:
            self.ending = "interrupted"
        except RunError as error:
            self.ending, self._failure = "failed", str(error)
        self._show_certificates()

    def _iterate(self) -> str:
        method = self.method
        while method.ending is None:
            self._show_certificates()
            if method.iteration >= self._limits.max_iter:
                method.certify_latest()
                return method.ending or "max_iter"
            if self.is_out_of_time():
                return "time_limit"
            method.advance()
            if self._side and method.ending is None:
                self._side.after_update()
                if self._is_proved():
                    return "converged"
        return method.ending

    def _is_proved(self) -> bool:
        return self.best.gap <= self._limits.tol

    def _idle(self) -> None:
        if self.certifier.best:
            self._observer.waiting(self)
            if self.is_out_of_time():
                raise _OutOfTime

    def updated(self) -> None:
        self._observer.stepped(self)

    def is_out_of_time(self) -> bool:
        return self._cluster.has_spent(self._limits.time_limit)

    def is_near_limit(self, iteration: int) -> bool:
        seconds = self._limits.time_limit
        return iteration >= self._limits.max_iter or self._cluster.has_spent(seconds and NEAR_LIMIT * seconds)

    def conclude(self) -> Report:
        ending = self.ending
        assert ending is not None
        if ending == "failed":
            report = self.report("failed", self._failure)
        else:
            advice = self.method.advice(ending, self._cluster.column_name)
            report = self.report(*explain(ending, self.certifier, self._limits, self.iteration, advice))
        if ending == "separable":
            log.warning(SEPARABLE)
        if self.certifier.runs_away():
            report = replace(report, message=f"{report.message} {RUNAWAY}")
            if self._task.readout.as_model and report.status == "converged":  # as a rule, a path's end does so
                log.warning(RUNAWAY)
        self._observer.ended(self)
        return report

    @property
    def certifier(self) -> Certifier:
        return self._task.certifier

    @property
    def best(self) -> Certificate:
        assert self.certifier.best is not None
        return self.certifier.best

    @property
    def iteration(self) -> int:
        return self.method.iteration

    @property
    def seconds(self) -> float:
        return self._cluster.now() - self._cluster.started

    def _show_certificates(self) -> None:
        for iteration, found in self.method.take_certificates():
            scalars = {
                "loss/objective": found.objective,
                "loss/gap": found.gap,
                "model/nonzeros": self._nonzeros(found),
            }
            if 0 < found.gap < math.inf:  # TensorBoard's axis is linear
                scalars["loss/log10_gap"] = math.log10(found.gap)
            self._observer.certified(iteration, scalars)

    def _nonzeros(self, certificate: Certificate) -> int:
        readout = self._task.readout
        return int(certificate.model.reshape(readout.rows, -1)[:, : readout.coefficients].count_nonzero())

    def scalars(self) -> dict[str, float]:
        scalars = self.method.figures()
        for (worker, late), count in self._cluster.takeovers.items():
            scalars[f"late/worker_{late}"] = self._cluster.reports[late].late
            scalars[f"stepped_in/worker_{worker}_for_{late}"] = count
        return scalars | self._task.readout.extra_scalars(scalars) if self._task.readout.extra_scalars else scalars

    def model(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self._task.readout.as_model(self.best.model) if self._task.readout.as_model else None

    def snapshot(self) -> Snapshot:
        return take_snapshot(self._cluster, self._task, self.method)

    def report(self, status: Status = "running", message: str = "") -> Report:
        return Report(
            status=status,
            message=message,
            objective=self.best.objective,
            gap=self.best.gap,
            certificate=self.certifier.measure,
            nonzeros=self._nonzeros(self.best),
            iterations=self.iteration,
            max_delay=self.method.max_delay,
            **self._cluster.costs(),
        )
