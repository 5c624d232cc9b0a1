"""Decides what becomes of an earlier run in the folder: it is reported again, resumed, replaced, or in the way."""

import time
from collections.abc import Callable
from dataclasses import replace

from torch_adadmm.errors import InputError
from torch_adadmm.outputs.checkpoint import read_checkpoint
from torch_adadmm.outputs.folder import RunFolder
from torch_adadmm.outputs.identity import Identity
from torch_adadmm.outputs.record import FINISHED, Record
from torch_adadmm.outputs.request import Request
from torch_adadmm.run.result import Snapshot

WAY_OUT = "Choose another output_dir, or replace that run with overwrite=true."
HANDOVER_SECONDS = 40.0  # torchrun gives a rank 30 to end
LOOK_SECONDS = 0.05


def await_earlier_attempt(request: Request, stopped: Callable[[], bool]) -> None:
    """Where rank 0 has moved to another node, the one before may still be writing its last checkpoint."""
    folder, deadline = RunFolder(request.folder), time.monotonic() + HANDOVER_SECONDS
    if request.launch and _is_restart(request, folder.earlier_run()):
        while folder.is_held() and not stopped() and time.monotonic() < deadline:
            time.sleep(LOOK_SECONDS)


def earlier_work(request: Request, fingerprint: str | None = None) -> Record | Snapshot | None:
    """This run's record if it has finished, else the point to resume from, else None to start afresh.

    Refuses a folder that holds another run. Without a fingerprint, the data is taken to be the same.
    """
    folder, now = RunFolder(request.folder), replace(request.identity, fingerprint=fingerprint)
    record = folder.earlier_run()
    if restarted := _is_restart(request, record):
        # torchrun has restarted the command, whose wish to start afresh was met the first time.
        request = replace(request, overwrite=False, resume=True)
    if request.overwrite:
        return None
    # A run that was refused, or failed before it had anything to keep, is in nobody's way.
    if record and (record.status != "failed" or folder.checkpoint.exists() or folder.model.exists()):
        finished = record.status in FINISHED
        settings = dict(record.settings)
        # A sweep names the method of its jobs. That changes nothing for one that ran it already, nor for a job of an
        # earlier release, which knew no such key.
        if "method" not in settings or (settings["method"] == "auto" and record.method == now.settings.get("method")):
            settings["method"] = now.settings.get("method", "auto")
        earlier = Identity(settings, record.data, record.data_fingerprint)
        # An elastic job may restart with another number of workers, and keeps what its sweep has finished.
        _check_same(folder, earlier, now, finished=finished and not restarted)
        if finished and (record.status == "diverged" or folder.model.exists()):
            return record
    if not (request.resume and folder.checkpoint.exists()):
        return None
    checkpoint = read_checkpoint(folder.checkpoint)
    _check_same(folder, checkpoint.identity, now, finished=False)
    return checkpoint.snapshot


def _is_restart(request: Request, record: Record | None) -> bool:
    return bool(record and request.launch and record.launch == request.launch)


def _check_same(folder: RunFolder, earlier: Identity, now: Identity, *, finished: bool) -> None:
    # A point is a good start whatever found it, but a finished run's figures belong to all of its settings.
    if difference := earlier.difference(now, problem_only=not finished):
        path, before, workers = now.data.get("data.path"), earlier.settings.get("workers"), now.settings.get("workers")
        if "%d" in str(path) and before != workers and difference.startswith("a run on other data"):
            raise InputError(
                f"{folder.path} holds a run of {before} workers, and {workers} would read other files of {path}. "
                "Write * in place of %d, and any number of workers shares out all the files."
            )
        raise InputError(f"{folder.path} holds {difference}. {WAY_OUT}")
