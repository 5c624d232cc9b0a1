"""Follows a run and fills its folder. During the solve it collects points in memory, and writes once a second."""

import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from typing import Self

import numpy as np

from torch_adadmm.data import Schema
from torch_adadmm.data.source import user_path
from torch_adadmm.errors import InputError, RunError
from torch_adadmm.outputs.atomic import replacing
from torch_adadmm.outputs.checkpoint import Checkpoint
from torch_adadmm.outputs.checkpointer import Checkpointer
from torch_adadmm.outputs.curves import WRITE_SECONDS, Curves, Point, answer_point
from torch_adadmm.outputs.disk import Disk
from torch_adadmm.outputs.earlier import WAY_OUT, earlier_work
from torch_adadmm.outputs.events import EventFile
from torch_adadmm.outputs.folder import RunFolder, made
from torch_adadmm.outputs.history import History, read_history, write_history
from torch_adadmm.outputs.log import RunLog
from torch_adadmm.outputs.model import parameter_of, write_coefficients, write_model
from torch_adadmm.outputs.record import Record, write_record
from torch_adadmm.outputs.request import Request
from torch_adadmm.outputs.scores import HeldOutScores
from torch_adadmm.outputs.selection import write_selection
from torch_adadmm.outputs.start import starting_model
from torch_adadmm.run.observer import Progress
from torch_adadmm.run.result import Result, Snapshot, Status, WorkerReport
from torch_adadmm.run.state_collector import CheckpointObserver

log = logging.getLogger(__name__)


class AlreadyDone(Exception):
    """The folder holds this very run, finished."""

    def __init__(self, record: Record) -> None:
        super().__init__(record.status)
        self.record = record


class Recorder(CheckpointObserver):
    """Writes nothing until the data has been found good, so that bad input leaves an earlier run as it was."""

    def __init__(self, request: Request, log: RunLog, clock: Callable[[], float] = time.monotonic) -> None:
        self._request, self._log, self._clock = request, log, clock
        self._folder, self._disk = RunFolder(request.folder), Disk()
        self._identity = request.identity
        self._record = Record("running", settings=self._identity.settings, data=self._identity.data)
        self._steps, self._checks = Curves(request.thinned), Curves()
        self._history = History()
        self._unmeasured: Progress | None = None  # set while the latest update has no point
        self._events: EventFile | None = None
        self._checkpointer = Checkpointer(self._folder.checkpoint)
        self._checkpointed = -1  # the iteration of the latest one
        self._start: Snapshot | None = None
        self._schema: Schema | None = None
        self._test: HeldOutScores | None = None
        self._began = clock()
        self._write_at = self._checkpoint_at = math.inf

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(made(self._folder.path))
            stack.enter_context(self._folder.held())
            earlier_work(self._request)
            self._resources = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        with self._resources:
            self._checkpointer.wait()

    @property
    def has_begun(self) -> bool:
        return self._events is not None

    def read(self, schema: Schema) -> None:
        self._schema, classes = schema, len(schema.classes or ())
        self._record = replace(
            self._record, features=schema.width, outputs=len(schema.targets) or (classes if classes > 2 else 1)
        )
        if self._request.held_out:
            self._test = HeldOutScores(self._request.held_out(schema), self._clock)
            self._record = replace(self._record, test_fingerprint=self._test.fingerprint)

    def start(self) -> tuple[np.ndarray, np.ndarray] | None:
        folder = self._identity.settings.get("problem.init")
        return starting_model(user_path(folder), self._schema) if folder and self._schema else None

    def loaded(self, fingerprint: str) -> None:
        earlier = earlier_work(self._request, fingerprint)
        if isinstance(earlier, Record):
            if self._test and earlier.test_fingerprint != self._test.fingerprint:
                raise InputError(
                    f"{self._folder.path} holds this run, but without a score on these rows of data.test_path. "
                    f"adadmm-predict can score its model. {WAY_OUT}"
                )
            raise AlreadyDone(earlier)
        self._identity = replace(self._identity, fingerprint=fingerprint)
        self._record = replace(self._record, data_fingerprint=fingerprint, launch=self._request.launch)
        self._open(resuming=earlier is not None)
        self._events = EventFile(self._folder, self._request.hparams)
        if earlier:
            self._history.rows = read_history(self._folder.history)
            # The curves of a killed run reach beyond its checkpoint.
            first = max(earlier.iterations, self._events.last_step + 1)
            self._start = replace(earlier, iterations=first)
            self._record = replace(self._record, iterations=first, resumed_from=earlier.iterations)
            log.info("Resumed from the checkpoint of iteration %d; the count goes on at %d.", earlier.iterations, first)
        self._write_at = self._clock() + WRITE_SECONDS
        self._checkpoint_at = self._clock() + self._request.checkpoint_seconds

    def resumed(self) -> Snapshot | None:
        return self._start

    def started(self, resolved: Mapping[str, float | int | str], workers: Sequence[WorkerReport]) -> None:
        self._record = replace(self._record, alpha=float(resolved["alpha"]), resolved=dict(resolved))
        self._record = replace(self._record, workers=[asdict(worker) for worker in workers])
        if self._events:
            self._events.describe({**self._request.hparams, "method": resolved["method"]})
        self._write_points()
        with self._disk.optional(self._folder.result):
            self._write_record()

    def stepped(self, progress: Progress) -> None:
        self._history.stepped(progress.iteration, progress.seconds)
        if self._steps.wants(progress.iteration):
            self._steps.add(progress.iteration, progress.scalars())
            self._unmeasured = None
        else:
            self._unmeasured = progress
        if self._test:
            self._test.stepped(progress)
        self.waiting(progress)

    def certified(self, iteration: int, scalars: Mapping[str, float]) -> None:
        self._checks.add(iteration, dict(scalars))
        self._history.certified(iteration, scalars["loss/objective"])
        if self._test:
            self._test.certified()

    def waiting(self, progress: Progress) -> None:
        now = self._clock()
        if now >= self._checkpoint_at and self._checkpointer.is_idle and progress.iteration > self._checkpointed:
            self._checkpoint(progress)
        if now < self._write_at:
            return
        self._record = replace(self._record.updated(progress.report()), status="running")
        self._mind_checkpoints()
        self._write_points()
        with self._disk.optional(self._folder.result):
            self._write_record()
        self._write_at = self._clock() + WRITE_SECONDS

    def ended(self, progress: Progress) -> None:
        # Not left to `finish`: ending the workers can use up the time between a scheduler's SIGTERM and its SIGKILL.
        self._checkpoint(progress)
        self._history.ended(progress.report())

    def keep(self, snapshot: Snapshot) -> None:
        self._checkpointer.submit(Checkpoint(self._identity, snapshot))
        self._checkpointed = snapshot.iterations
        self._checkpoint_at = self._clock() + self._request.checkpoint_seconds

    def finish(self, result: Result) -> Record:
        """Raises RunError if the result cannot be saved."""
        report = result.report
        *outputs, features = result.model.coef.shape
        self._record = replace(
            self._record.updated(report), alpha=result.alpha, features=features, outputs=math.prod(outputs)
        )
        self._record = replace(self._record, loss=result.model.loss).with_targets(result)
        self._record = self._record.validated(result.selection.scores if result.selection else None)
        self._checkpointer.wait()
        if report.status != "diverged":
            self._save(result)
            if self._test:
                self._test.finish(result)
                self._record = self._record.tested(self._test.latest)
        self._mind_checkpoints()
        if self._unmeasured:
            # Which update was the last is known only now. The loop has ended, so its view no longer changes.
            self._steps.add(self._unmeasured.iteration, self._unmeasured.scalars())
        self._write_history()
        self._write_points(answer_point(report), last=True)
        with self._disk.required(self._folder.result):
            self._write_record()  # last, so that a script which sees the end finds every other file complete
        return self._record

    def abandon(self, status: Status, message: str) -> Record:
        """Ends a run that has no model. If it never got as far as its data, an earlier run is left as it was."""
        self._record = replace(self._record, status=status, message=message)
        if self.has_begun:
            self._checkpointer.wait()
            self._mind_checkpoints()
            self._write_history()
            self._write_points(last=True)
            with self._disk.optional(self._folder.result):
                self._write_record()
        elif not (self._folder.result.exists() or self._folder.checkpoint.exists()):
            with suppress(RunError):  # the first failure is the one to tell of
                self._open(resuming=False)
        return self._record

    def _save(self, result: Result) -> None:
        problem = {key.removeprefix("problem."): value for key, value in self._identity.settings.items()}
        layout = self._schema.layout if self._schema else None
        with self._disk.required(self._folder.model):
            write_model(self._folder.model, result.model, layout, parameter_of(result.model.loss, problem))
        with self._disk.required(self._folder.coefficients):
            write_coefficients(self._folder.coefficients, result.model)
        if result.selection:
            with self._disk.required(self._folder.path):
                write_selection(
                    self._folder.path,
                    result.selection,
                    result.model,
                    result.each.alphas if result.each else result.alpha,
                )

    def _open(self, *, resuming: bool) -> None:
        # A solve that could save nothing is not worth starting.
        with self._disk.required(self._folder.result):
            self._folder.remove_scratch()
            if not resuming:  # first, so that a kill cannot leave it beside the new run's record
                self._folder.checkpoint.unlink(missing_ok=True)
            self._write_record()
            self._folder.clear(keep_history=resuming)
        self._log.open(self._folder.log, self._disk)
        with self._disk.optional(self._folder.config), replacing(self._folder.config) as file:
            file.write(self._request.config.encode(errors="backslashreplace"))

    def _checkpoint(self, progress: Progress) -> None:
        self.keep(progress.snapshot())

    def _mind_checkpoints(self) -> None:
        if self._checkpointer.error:
            self._disk.warn(self._folder.checkpoint, self._checkpointer.error)

    def _write_record(self) -> None:
        self._record = replace(self._record, total_seconds=self._clock() - self._began)
        write_record(self._folder.result, self._record)

    def _write_history(self) -> None:
        self._history.ended(None)
        with self._disk.optional(self._folder.history):
            write_history(self._folder.history, self._history.rows)

    def _write_points(self, *more: Point, last: bool = False) -> None:
        if self._events:
            curves = [self._steps, self._checks, self._history.curves, *([self._test.curves] if self._test else [])]
            with self._disk.optional(self._events.path):
                points = [*(point for each in curves for point in each.take(last=last)), *more]
                self._events.write(self._history.stamped(points))
