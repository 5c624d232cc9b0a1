"""TensorBoard's curves for a fit that is called from Python, under the tags that the command line writes."""

import itertools
import logging
import os
import re
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from torch_adadmm.errors import InputError
from torch_adadmm.outputs.curves import WRITE_SECONDS, Curves, Point, answer_point
from torch_adadmm.outputs.events import EventFile
from torch_adadmm.outputs.folder import RunFolder
from torch_adadmm.outputs.history import History
from torch_adadmm.run.observer import Observer, Progress
from torch_adadmm.run.result import Report, WorkerReport

log = logging.getLogger(__name__)


class Board(Observer):
    """Writes to a folder of its own, log_dir/run_N, which it makes along with the first points."""

    def __init__(self, log_dir: Any, hparams: Mapping[str, Any], clock: Callable[[], float] = time.monotonic) -> None:
        self._parent, self._hparams, self._clock = _usable(log_dir), dict(hparams), clock
        self._steps, self._checks = Curves(), Curves()
        self._history = History()
        self._unmeasured: Progress | None = None  # set while the latest update has no point
        self._answer: Report | None = None
        self._events: EventFile | None = None
        self._has_warned = False
        self._write_at = clock() + WRITE_SECONDS

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        self._write(*([answer_point(self._answer)] if self._answer and error_type is None else []), last=True)

    def started(self, resolved: Mapping[str, float | int | str], workers: Sequence[WorkerReport]) -> None:
        self._hparams["method"] = resolved["method"]

    def stepped(self, progress: Progress) -> None:
        self._unmeasured = progress
        self._history.stepped(progress.iteration, progress.seconds)
        if self._steps.wants(progress.iteration):
            self._measure()
        self.waiting(progress)

    def certified(self, iteration: int, scalars: Mapping[str, float]) -> None:
        self._checks.add(iteration, dict(scalars))
        self._history.certified(iteration, scalars["loss/objective"])
        self._write_if_due()

    def waiting(self, progress: Progress) -> None:
        self._write_if_due()

    def ended(self, progress: Progress) -> None:
        self._measure()
        self._answer = progress.report()
        self._history.ended(self._answer)

    def chosen(self, report: Report) -> None:
        self._answer = report

    def _measure(self) -> None:
        if progress := self._unmeasured:
            self._steps.add(progress.iteration, progress.scalars())
        self._unmeasured = None

    def _write_if_due(self) -> None:
        if self._clock() >= self._write_at:
            self._write()
            self._write_at = self._clock() + WRITE_SECONDS

    def _write(self, *more: Point, last: bool = False) -> None:
        curves = self._steps, self._checks, self._history.curves
        if not (points := [*(point for each in curves for point in each.take(last=last)), *more]):
            return
        try:
            self._events = self._events or EventFile(RunFolder(_next_run(self._parent)), self._hparams)
            self._events.write(self._history.stamped(points))
        except OSError as error:
            if not self._has_warned:  # a full disk fails every write
                log.warning("%s cannot be written to: %s. The fit goes on.", self._parent, error.strerror or error)
            self._has_warned = True


def _usable(log_dir: Any) -> Path:
    text = os.fspath(log_dir) if isinstance(log_dir, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text or "://" in text:
        raise InputError(f"log_dir must be the path of a local folder, or None, not {log_dir!r}.")
    path = Path(text).absolute()
    for nearest in (path, *path.parents):
        try:
            nearest.lstat()
            break
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            raise InputError(f"log_dir={text} cannot be made: {error.strerror}. Choose another.") from None
    if not nearest.is_dir():
        raise InputError(f"log_dir={text} cannot be made: {nearest} is not a folder. Choose another.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"log_dir={text} cannot be used: {nearest} cannot be written to. Choose another.")
    return path


def _next_run(parent: Path) -> Path:
    """Of several processes that want one number, mkdir lets only one have it."""
    parent.mkdir(parents=True, exist_ok=True)
    taken = (re.fullmatch(r"run_([0-9]{1,9})", path.name) for path in parent.glob("run_*"))
    for number in itertools.count(1 + max((int(match[1]) for match in taken if match), default=0)):
        with suppress(FileExistsError):
            (path := parent / f"run_{number}").mkdir()
            break
    return path
