"""One TensorBoard event file, with scalars and a row of the HParams tab.

It is written directly: torch's SummaryWriter starts a thread, makes one event a scalar, and puts hyperparameters in
a run of their own, apart from the curves.
"""

import os
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import summary_v2 as hparams
from tensorboard.summary.writer.record_writer import RecordWriter

from torch_adadmm.outputs.curves import Point
from torch_adadmm.outputs.folder import EVENTS_SUFFIX


class EventFile:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        name = f"events.out.tfevents.{int(time.time())}.{os.getpid()}{EVENTS_SUFFIX}"
        self._records = RecordWriter((folder / name).open("wb"))
        self._write(Event(wall_time=time.time(), file_version="brain.Event:2"))
        # TensorBoard merges the rows of runs that share a name, so this one must differ from run to run.
        self._trial = str(folder.parent)

    def write_hparams(self, values: Mapping[str, Any]) -> None:
        # No list of columns is written: TensorBoard would apply the first that it finds to every run.
        plain = {key: value if isinstance(value, int | float) else str(value) for key, value in values.items()}
        self._write(Event(wall_time=time.time(), summary=hparams.hparams_pb(plain, trial_id=self._trial)))

    def write_points(self, points: Iterable[Point]) -> None:
        for point in points:
            values = [Summary.Value(tag=tag, simple_value=value) for tag, value in point.scalars.items()]
            self._write(Event(wall_time=point.wall_time, step=point.iteration, summary=Summary(value=values)))
        self._records.flush()

    def close(self) -> None:
        self._records.close()

    def _write(self, event: Event) -> None:
        self._records.write(event.SerializeToString())
