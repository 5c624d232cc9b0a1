"""One TensorBoard event file, with scalars and a row of the HParams tab.

It is written directly: torch's SummaryWriter starts a thread, makes one event a scalar, and puts hyperparameters in
a run of their own, apart from the curves.
"""

import io
import os
import struct
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import starmap
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import summary_v2 as hparams
from tensorboard.summary.writer.record_writer import RecordWriter

from torch_adadmm.outputs.curves import Point
from torch_adadmm.outputs.folder import EVENTS_SUFFIX, RunFolder
from torch_adadmm.outputs.inert import printable

_HEADER = struct.Struct("<QI")  # a record's length and that length's checksum
_CHECKSUM_BYTES = 4


class EventFile:
    """Goes on with the folder's file if it has one, after the last record that is whole."""

    def __init__(self, folder: RunFolder, row: Mapping[str, Any]) -> None:
        self._run = folder.path
        name = f"events.out.tfevents.{int(time.time())}.{os.getpid()}{EVENTS_SUFFIX}"
        self.path = max(folder.event_files(), default=folder.tensorboard / name)
        self.last_step = -1  # of the points that were there already
        self._size = 0  # of the whole records
        self._opening = [Event(wall_time=time.time(), file_version="brain.Event:2"), _hparams(row, folder.path)]
        if self.path.exists():
            for end, event in _whole_records(self.path.read_bytes()):
                if self._opening:
                    del self._opening[0]
                else:
                    self.last_step = max(self.last_step, event.step)
                self._size = end

    def describe(self, row: Mapping[str, Any]) -> None:
        """In the place of its row, if that has not been written."""
        if self._opening:
            self._opening[-1] = _hparams(row, self._run)

    def write(self, points: Iterable[tuple[float, Point]] = ()) -> None:
        """Writes all the points, each at its time, or raises OSError and writes none."""
        records = b"".join(_record(event.SerializeToString()) for event in [*self._opening, *starmap(_scalars, points)])
        self.path.parent.mkdir(exist_ok=True)
        try:
            with self.path.open("ab") as file:
                if file.tell() > self._size:  # TensorBoard reads nothing beyond a torn record
                    file.truncate(self._size)
                file.write(records)
        except OSError:
            with suppress(OSError):
                os.truncate(self.path, self._size)
            raise
        self._opening, self._size = [], self._size + len(records)


def _hparams(row: Mapping[str, Any], run: Path) -> Event:
    # No list of columns is written: TensorBoard would apply the first that it finds to every run.
    # Nor is a description, the one part of a summary that it renders as Markdown.
    plain = {key: value if isinstance(value, int | float) else printable(str(value)) for key, value in row.items()}
    # TensorBoard merges the rows of trials that share a name, so this one must differ from run to run.
    return Event(wall_time=time.time(), summary=hparams.hparams_pb(plain, trial_id=printable(str(run))))


def _scalars(wall_time: float, point: Point) -> Event:
    values = [Summary.Value(tag=tag, simple_value=value) for tag, value in point.scalars.items()]
    return Event(wall_time=wall_time, step=point.iteration, summary=Summary(value=values))


def _record(payload: bytes) -> bytes:
    framed = io.BytesIO()
    RecordWriter(framed).write(payload)
    return framed.getvalue()


def _whole_records(content: bytes) -> Iterator[tuple[int, Event]]:
    """Each event with the offset of its end, up to the first that is cut short or fails its checksums."""
    start = 0
    while (body := start + _HEADER.size) <= len(content):
        length, _ = _HEADER.unpack_from(content, start)
        end = body + length + _CHECKSUM_BYTES
        if end > len(content) or _record(content[body : body + length]) != content[start:end]:
            return
        yield end, Event.FromString(content[body : body + length])
        start = end
