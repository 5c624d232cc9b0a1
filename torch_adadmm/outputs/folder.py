"""A run's folder: what it holds, and when an earlier run there may be replaced."""

import fcntl
import itertools
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torch_adadmm.errors import InputError
from torch_adadmm.outputs.record import Record, read_record

EVENTS_SUFFIX = ".adadmm"  # tells our event files from those of other programs
WAY_OUT = "Choose another output_dir, or replace that run with overwrite=true."


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.result = path / "result.json"
        self.model = path / "model.npz"
        self.coefficients = path / "coefficients.csv"
        self.config = path / "config.yaml"
        self.log = path / "train.log"
        self.tensorboard = path / "tensorboard"

    def earlier_run(self) -> Record | None:
        """The run that the folder holds. Refuses a folder in which we would have to replace someone else's file."""
        # result.json is written first and never removed, so the other files are ours only if it is there.
        if self.result.exists():
            return read_record(self.result)
        for file in self._other_files():
            if file.exists():
                raise InputError(f"{file} is not from an adadmm run. Move it away, or choose another output_dir.")
        return None

    def same_run(self, settings: Mapping[str, Any], fingerprint: str | None = None) -> Record | None:
        """The earlier run, if any. Refuses one with other settings or, if both fingerprints are known, other data."""
        earlier = self.earlier_run()
        if earlier is None:
            return None
        differences = [
            f"{key} was {_shown(earlier.settings.get(key))}, and is now {_shown(value)}"
            for key, value in settings.items()
            if earlier.settings.get(key) != value
        ]
        if differences:
            raise InputError(f"{self.path} holds another run: {'; '.join(differences)}. {WAY_OUT}")
        if fingerprint and earlier.data_fingerprint and fingerprint != earlier.data_fingerprint:
            raise InputError(f"{self.path} holds a run on other data. {WAY_OUT}")
        return earlier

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

    def clear(self) -> None:
        """Removes what an earlier run wrote, but for result.json."""
        for file in [*self._other_files(), *self.tensorboard.glob(f"events.out.tfevents.*{EVENTS_SUFFIX}")]:
            file.unlink(missing_ok=True)

    def _other_files(self) -> list[Path]:
        return [self.model, self.coefficients, self.config, self.log]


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
def dated(parent: Path) -> Iterator[Path]:
    """Makes a folder that no other run has, named after the time, and afterwards removes it if it has stayed empty."""
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    with made(parent):
        for number in itertools.count(1):
            path = parent / (stamp if number == 1 else f"{stamp}_{number}")
            with suppress(FileExistsError):
                path.mkdir(parents=True)
                break
        try:
            yield path
        finally:
            with suppress(OSError):
                path.rmdir()


def _shown(value: Any) -> str:
    return "unset" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
