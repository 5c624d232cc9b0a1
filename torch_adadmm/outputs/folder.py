"""A run's folder: what it holds, and how it is made and kept from other runs."""

import fcntl
import itertools
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torch_adadmm.errors import InputError
from torch_adadmm.outputs.atomic import remove_scratch
from torch_adadmm.outputs.checkpoint import read_checkpoint
from torch_adadmm.outputs.history import HISTORY
from torch_adadmm.outputs.model import MODEL_FILE
from torch_adadmm.outputs.record import Record, read_record
from torch_adadmm.outputs.selection import SELECTION_FILES

EVENTS_SUFFIX = ".adadmm"  # tells our event files from those of other programs


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.result = path / "result.json"
        self.model = path / MODEL_FILE
        self.coefficients = path / "coefficients.csv"
        self.config = path / "config.yaml"
        self.log = path / "train.log"
        self.history = path / HISTORY
        self.tensorboard = path / "tensorboard"
        self.checkpoint = path / "checkpoint" / "state.npz"

    def earlier_run(self) -> Record | None:
        """The run that the folder holds. Refuses a folder in which we would have to replace someone else's file."""
        # result.json is not synced, so a power cut can empty it. A checkpoint is enough to go on from.
        if self.checkpoint.exists() and not (self.result.exists() and self.result.stat().st_size):
            read_checkpoint(self.checkpoint)
            return None
        # result.json is written first and never removed, so the other files are ours only if it is there.
        if self.result.exists():
            return read_record(self.result)
        for file in self._other_files():
            if file.exists():
                raise InputError(f"{file} is not from an adadmm run. Move it away, or choose another output_dir.")
        return None

    def event_files(self) -> list[Path]:
        return list(self.tensorboard.glob(f"events.out.tfevents.*{EVENTS_SUFFIX}"))

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keeps other runs out. The system drops the lock with the process, so a killed run leaves none behind."""
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"Another run is writing to {self.path}. Choose another output_dir.") from None
            except OSError:
                pass  # some network file systems have no locks, and are still good to write to
            yield
        finally:
            os.close(descriptor)

    def is_held(self) -> bool:
        try:
            with self.held():
                return False
        except InputError:
            return True

    def clear(self, *, keep_history: bool) -> None:
        """Removes an earlier run's model and, unless this run goes on from it, its config, log and curves."""
        for file in self._answer_files() if keep_history else [*self._other_files(), *self.event_files()]:
            file.unlink(missing_ok=True)

    def remove_scratch(self) -> None:
        for file in (self.result, self.checkpoint, *self._other_files()):
            remove_scratch(file)

    def _other_files(self) -> list[Path]:
        return [*self._answer_files(), self.config, self.log, self.history]

    def _answer_files(self) -> list[Path]:
        return [self.model, self.coefficients, *(self.path / name for name in SELECTION_FILES)]


@contextmanager
def made(path: Path) -> Iterator[Path]:
    """Makes a folder and its parents, and afterwards removes those of them that have stayed empty."""
    missing: list[Path] = []
    try:
        try:
            missing = [folder for folder in (path, *path.parents) if not folder.exists()]
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"The folder {path} cannot be made: {error.strerror}. Choose another output_dir."
            ) from None
        if not os.access(path, os.W_OK | os.X_OK):
            raise InputError(f"The folder {path} cannot be written to. Choose another output_dir.")
        yield path
    finally:
        for folder in missing:
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def dated(parent: Path, launch: str | None = None) -> Iterator[Path]:
    """Makes a folder that no other run has, named after the time, and afterwards removes it if it has stayed empty.

    The name ends in the launch, if there is one, so that its later attempts get the same folder.
    """
    with made(parent):
        earlier = min(parent.glob(f"*_{launch}"), default=None) if launch else None
        path = earlier or _new_folder(parent, f"_{launch}" if launch else "")
        try:
            yield path
        finally:
            with suppress(OSError):
                path.rmdir()


def _new_folder(parent: Path, ending: str) -> Path:
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    for number in itertools.count(1):
        path = parent / ((stamp if number == 1 else f"{stamp}_{number}") + ending)
        with suppress(FileExistsError):
            path.mkdir(parents=True)
            break
    return path
