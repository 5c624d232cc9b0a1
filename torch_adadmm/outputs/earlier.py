"""Decides what becomes of an earlier run in the folder: it is reported again, resumed, replaced, or in the way."""

from dataclasses import replace

from torch_adadmm.errors import InputError
from torch_adadmm.outputs.checkpoint import read_checkpoint
from torch_adadmm.outputs.folder import RunFolder
from torch_adadmm.outputs.identity import Identity
from torch_adadmm.outputs.record import FINISHED, Record
from torch_adadmm.outputs.request import Request
from torch_adadmm.run.result import Snapshot

WAY_OUT = "Choose another output_dir, or replace that run with overwrite=true."


def earlier_work(request: Request, fingerprint: str | None = None) -> Record | Snapshot | None:
    """This run's record if it has finished, else the point to resume from, else None to start afresh.

    Refuses a folder that holds another run. Without a fingerprint, the data is taken to be the same.
    """
    folder, now = RunFolder(request.folder), replace(request.identity, fingerprint=fingerprint)
    record = folder.earlier_run()
    if record and request.launch and record.launch == request.launch:
        # torchrun has restarted the command, whose wish to start afresh was met the first time.
        request = replace(request, overwrite=False, resume=True)
    if request.overwrite:
        return None
    if record:
        finished = record.status in FINISHED
        _check_same(folder, Identity(record.settings, record.data, record.data_fingerprint), now, finished=finished)
        if finished and (record.status == "diverged" or folder.model.exists()):
            return record
    if not (request.resume and folder.checkpoint.exists()):
        return None
    checkpoint = read_checkpoint(folder.checkpoint)
    _check_same(folder, checkpoint.identity, now, finished=False)
    return checkpoint.snapshot


def _check_same(folder: RunFolder, earlier: Identity, now: Identity, *, finished: bool) -> None:
    # A point is a good start whatever found it, but a finished run's figures belong to all of its settings.
    if difference := earlier.difference(now, problem_only=not finished):
        raise InputError(f"{folder.path} holds {difference}. {WAY_OUT}")
