"""The folder that a sweep shares with its launcher's jobs: for their pickles and logs, and for word to stop."""

import shutil
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

LOOK_SECONDS = 0.1
REMOVE_SECONDS = 5.0

Word = Literal["stop", "refused"]


@dataclass(frozen=True)
class LauncherFolder:
    path: Path

    @classmethod
    def inside(cls, home: Path) -> Self:
        return cls(Path(tempfile.mkdtemp(prefix=".launcher-", dir=home.absolute())))

    @property
    def jobs(self) -> Path:
        """What Hydra knows as hydra.sweep.dir."""
        return self.path / "jobs"

    def say(self, word: Word) -> None:
        with suppress(FileNotFoundError):
            (self.path / word).touch()

    def says(self, word: Word) -> bool:
        """Lists the folder, as NFS may remember for a minute that a name was missing."""
        try:
            return any(entry.name == word for entry in self.path.iterdir())
        except OSError:
            return not self.path.exists()  # the sweep is over

    def logs(self) -> list[Path]:
        return [file for file in self.jobs.rglob("*") if file.suffix in (".out", ".err")]

    def keep_only_logs(self) -> None:
        logs = set(self.logs())
        for entry in sorted(set(self.path.rglob("*")) - logs, reverse=True):
            with suppress(OSError):
                entry.rmdir() if entry.is_dir() else entry.unlink()

    def remove(self) -> None:
        """A job has its log open for a moment after it has answered, and on NFS that keeps the folder."""
        deadline = time.monotonic() + REMOVE_SECONDS
        shutil.rmtree(self.path, ignore_errors=True)
        while self.path.exists() and time.monotonic() < deadline:
            time.sleep(LOOK_SECONDS)
            shutil.rmtree(self.path, ignore_errors=True)


@dataclass
class StopFile:
    """How the launcher's processes learn that the sweep is over: a signal may have reached their parent alone."""

    folder: LauncherFolder
    _look_at: float = 0.0
    _seen: bool = False

    def came(self) -> bool:
        if not self._seen and (now := time.monotonic()) >= self._look_at:
            self._look_at, self._seen = now + LOOK_SECONDS, self.folder.says("stop")
        return self._seen
