"""Runs one job on the master, from its folder to its last message."""

import logging
import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from torch_adadmm.cli import console, ranks
from torch_adadmm.cli.job import Job
from torch_adadmm.errors import InputError, Interrupted, RunError
from torch_adadmm.outputs.log import RunLog
from torch_adadmm.outputs.progress import progress_bar, show_gap
from torch_adadmm.outputs.record import Record
from torch_adadmm.outputs.recorder import AlreadyDone, Recorder
from torch_adadmm.outputs.request import Request
from torch_adadmm.run.observer import Progress


@dataclass(frozen=True)
class Outcome:
    name: str
    folder: Path
    record: Record


class Watcher(Recorder):
    """A recorder that also moves the progress bar, and passes on a request to stop."""

    def __init__(self, request: Request, log: RunLog, bar: tqdm, should_stop: Callable[[], bool]) -> None:
        super().__init__(request, log)
        self._bar, self._should_stop = bar, should_stop

    def stepped(self, progress: Progress) -> None:
        super().stepped(progress)
        self._bar.update()

    def certified(self, iteration: int, scalars: Mapping[str, float]) -> None:
        super().certified(iteration, scalars)
        show_gap(self._bar, scalars)

    def interrupted(self) -> bool:
        return self._should_stop()


def execute(job: Job, default_dir: Path, should_stop: Callable[[], bool], *, show_bar: bool = True) -> Outcome:
    """Raises InputError for a job that is refused. Whatever happens, no rank is left waiting for this job."""
    request = job.request(default_dir)
    prefix = f"{job.name}: " if job.name else ""
    with ExitStack() as stack:
        log = stack.enter_context(RunLog(console.ConsoleLog(logging.WARNING if job.name else logging.INFO)))
        bar = stack.enter_context(progress_bar(job.name, shown=show_bar and sys.stderr.isatty()))
        try:
            watcher = stack.enter_context(Watcher(request, log, bar, should_stop))
        except InputError:
            ranks.release([job])
            raise
        for line in job.preset.remarks if job.preset else ():
            logging.getLogger(__name__).info("%s", line)
        try:
            record, news = _solve(job, watcher), None
        except AlreadyDone as done:
            record, news = (
                done.record,
                f"{request.folder} already holds this run. Add overwrite=true to solve it again.",
            )
        remark = console.remark(record)
        log.note("\n".join(filter(None, [remark, console.summary(record, request.folder)])))
    if news:
        console.say(news)
    if remark:
        console.say(prefix + remark)
    return Outcome(job.name, request.folder, record)


def _solve(job: Job, recorder: Recorder) -> Record:
    try:
        return recorder.finish(job.train(recorder))
    except Interrupted:
        return recorder.abandon("interrupted", "A signal came before there was a model.")
    except RunError as error:
        return recorder.abandon("failed", str(error))
    except AlreadyDone:
        raise
    except Exception as error:
        # A script that follows result.json must not be left with `running`.
        if recorder.has_begun:
            recorder.abandon("failed", f"{type(error).__name__}: {error}")
        raise
