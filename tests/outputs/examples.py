"""A small run's figures, and a reader of event files."""

import logging
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.plugins.hparams import metadata

from torch_adadmm.outputs.identity import Identity
from torch_adadmm.outputs.log import RunLog
from torch_adadmm.outputs.recorder import Recorder
from torch_adadmm.outputs.request import Request
from torch_adadmm.run.result import Model, Report, Result, Snapshot, SparsePoint, WorkerReport

MODEL = Model(
    np.array([0.5, 0.0, -2.0]), np.array(1.0), ("no", "yes"), ["age", "blank", 'größe, "cm"'], "logistic", "logit"
)
REPORT = Report(
    status="converged",
    message="The gap is within admm.tol.",
    objective=0.9,
    gap=1e-5,
    certificate="duality_gap",
    nonzeros=2,
    iterations=3,
    rounds=2.5,
    max_delay=1,
    solve_seconds=0.05,
    workers=(WorkerReport(rank=1, pid=100, device="cpu", rows=4, updates=3),),
)


def result(**changes):
    return Result(replace(REPORT, **changes), 0.5, MODEL)


@dataclass
class At:
    """The progress of a run at one iteration."""

    iteration: int
    seconds: float = 0.0

    def scalars(self):
        return {"residual/primal": 1 / self.iteration}

    def report(self):
        return replace(REPORT, status="running", iterations=self.iteration, gap=float("inf"))

    def snapshot(self):
        return Snapshot(self.iteration, (SparsePoint.of(np.array([0.0, self.iteration])),))


@contextmanager
def recording(folder, *, settings=None, clock=lambda: 0.0, **options):
    identity = Identity({"problem.alpha": 0.5, "admm.rho": 1.0} | (settings or {}), {"data.path": "a.csv"})
    request = Request(folder, identity, "admm: {}\n", {"admm.rho": 1.0, "admm.tau": "auto"}, **options)
    with RunLog(logging.NullHandler()) as log, Recorder(request, log, clock) as recorder:
        yield recorder


def record_run(folder, data="data", status="converged", **options):
    """Returns the snapshot that the run was given to start from."""
    with recording(folder, **options) as recorder:
        recorder.loaded(data)
        start = recorder.resumed()
        last = 3 + (start.iterations if start else 0)
        recorder.ended(At(last))
        recorder.finish(result(status=status, iterations=last))
    return start


def read_events(folder):
    """The curves, as {tag: {step: value}}, and the hyperparameters, of a run with exactly one event file."""
    (path,) = folder.rglob("events.out.tfevents.*")
    curves, hparams = defaultdict(dict), {}
    for event in LegacyEventFileLoader(str(path)).Load():
        for value in event.summary.value:
            if value.tag == metadata.SESSION_START_INFO_TAG:
                assert not hparams, "the hyperparameters are repeated"
                start = metadata.parse_session_start_info_plugin_data(value.metadata.plugin_data.content)
                hparams = {key: getattr(cell, cell.WhichOneof("kind")) for key, cell in start.hparams.items()}
            else:
                assert event.step not in curves[value.tag], f"{value.tag} repeats step {event.step}"
                curves[value.tag][event.step] = value.simple_value
    return dict(curves), hparams


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
