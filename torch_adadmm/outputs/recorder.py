"""Follows a run and fills its folder. During the solve it collects points in memory, and writes once a second."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

from torch_adadmm.outputs.atomic import replacing
from torch_adadmm.outputs.curves import Curves, Point
from torch_adadmm.outputs.events import EventFile
from torch_adadmm.outputs.folder import RunFolder, made
from torch_adadmm.outputs.log import RunLog
from torch_adadmm.outputs.model import write_coefficients, write_model
from torch_adadmm.outputs.record import FINISHED, Record, write_record
from torch_adadmm.run.observer import Observer, Progress
from torch_adadmm.run.result import Result, Status, WorkerReport

WRITE_SECONDS = 1.0
# The HParams tab opens on the five tags that sort first, so these are five, and are tagged "answer/".
ANSWER = ("objective", "gap", "nonzeros", "iterations", "solve_seconds")


@dataclass(frozen=True)
class Request:
    """A run as the user asked for it."""

    folder: Path
    overwrite: bool
    settings: dict[str, Any]  # by dotted key; two runs are the same if these and the data agree
    config: str  # the text of config.yaml
    hparams: dict[str, Any]  # the run's row in TensorBoard's HParams tab
    thinned: bool = True  # if not, every update of the master gets a point


class AlreadyDone(Exception):
    """The folder holds this very run, finished."""

    def __init__(self, record: Record) -> None:
        super().__init__(record.status)
        self.record = record


class Recorder(Observer):
    """Writes nothing until the data has been found good, so that bad input leaves an earlier run as it was."""

    def __init__(self, request: Request, log: RunLog, clock: Callable[[], float] = time.monotonic) -> None:
        self._request, self._log, self._clock = request, log, clock
        self._folder = RunFolder(request.folder)
        self._record = Record("running", settings=request.settings)
        self._steps, self._checks = Curves(request.thinned), Curves()
        self._unmeasured: Progress | None = None  # set while the latest update has no point
        self._events: EventFile | None = None
        self._began = clock()
        self._write_at = math.inf

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(made(self._folder.path))
            stack.enter_context(self._folder.held())
            if self._request.overwrite:
                self._folder.earlier_run()
            else:
                self._folder.same_run(self._request.settings)
            self._resources = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    @property
    def has_begun(self) -> bool:
        return self._record.data_fingerprint is not None

    def loaded(self, fingerprint: str) -> None:
        if not self._request.overwrite:
            earlier = self._folder.same_run(self._request.settings, fingerprint)
            if earlier and earlier.status in FINISHED and (earlier.status == "diverged" or self._folder.model.exists()):
                raise AlreadyDone(earlier)
        self._record = replace(self._record, data_fingerprint=fingerprint)
        self._open()
        self._events = EventFile(self._folder.tensorboard)
        self._resources.callback(self._events.close)
        self._events.write_hparams(self._request.hparams)
        self._write_at = self._clock() + WRITE_SECONDS

    def started(self, resolved: Mapping[str, float | int | str], workers: Sequence[WorkerReport]) -> None:
        self._record = replace(self._record, alpha=float(resolved["alpha"]), resolved=dict(resolved))
        self._record = replace(self._record, workers=[asdict(worker) for worker in workers])
        self._write_record()

    def stepped(self, progress: Progress) -> None:
        if self._steps.wants(progress.iteration):
            self._steps.add(progress.iteration, progress.scalars())
            self._unmeasured = None
        else:
            self._unmeasured = progress
        self.waiting(progress)

    def certified(self, iteration: int, scalars: Mapping[str, float]) -> None:
        self._checks.add(iteration, dict(scalars))

    def waiting(self, progress: Progress) -> None:
        if self._clock() < self._write_at:
            return
        self._record = replace(self._record.updated(progress.report()), status="running")
        self._write_points()
        self._write_record()
        self._write_at = self._clock() + WRITE_SECONDS

    def finish(self, result: Result) -> Record:
        report = result.report
        self._record = replace(self._record.updated(report), alpha=result.alpha, features=result.model.coef.shape[-1])
        if report.status != "diverged":
            write_model(self._folder.model, result.model)
            write_coefficients(self._folder.coefficients, result.model)
        if self._unmeasured:
            # Which update was the last is known only now. The loop has ended, so its view no longer changes.
            self._steps.add(self._unmeasured.iteration, self._unmeasured.scalars())
        self._write_points(last=True)
        if self._events:
            figures = {f"answer/{name}": getattr(self._record, name) for name in ANSWER}
            scalars = {tag: value for tag, value in figures.items() if value is not None}
            self._events.write_points([Point(report.iterations, time.time(), scalars)])
        self._write_record()  # last, so that a script which sees the end finds every other file complete
        return self._record

    def abandon(self, status: Status, message: str) -> Record:
        """Ends a run that has no model. If it never got as far as its data, an earlier run is left as it was."""
        self._record = replace(self._record, status=status, message=message)
        if self.has_begun:
            self._write_record()
            self._write_points(last=True)
        elif not self._folder.result.exists():
            self._open()
        return self._record

    def _open(self) -> None:
        self._write_record()
        self._folder.clear()
        with replacing(self._folder.config) as file:
            file.write(self._request.config.encode(errors="backslashreplace"))
        self._log.open(self._folder.log)

    def _write_record(self) -> None:
        self._record = replace(self._record, total_seconds=self._clock() - self._began)
        write_record(self._folder.result, self._record)

    def _write_points(self, *, last: bool = False) -> None:
        if self._events:
            self._events.write_points([*self._steps.take(last=last), *self._checks.take(last=last)])
