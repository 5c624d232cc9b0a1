"""The log of one run, on the console and in its folder."""

import logging
from pathlib import Path
from typing import Self

from torch_adadmm.outputs.disk import Disk
from torch_adadmm.outputs.inert import printable


class RunLog(logging.Handler):
    """Holds the package's records back until the run has been accepted, so that a refusal is the only message."""

    def __init__(self, console: logging.Handler) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self._logger = logging.getLogger("torch_adadmm")
        self._console = console
        self._file: tuple[Path, Disk] | None = None
        self._held: list[logging.LogRecord] = []

    def __enter__(self) -> Self:
        self._before = self._logger.level, self._logger.propagate
        self._logger.setLevel(logging.INFO)
        self._logger.propagate = False
        self._logger.addHandler(self)
        return self

    def __exit__(self, *exception: object) -> None:
        self._logger.removeHandler(self)
        self._logger.setLevel(self._before[0])
        self._logger.propagate = self._before[1]

    def open(self, path: Path, disk: Disk) -> None:
        self._file = path, disk
        for record in self._held:
            self.emit(record)
        self._held.clear()

    def note(self, text: str) -> None:
        """Writes to the file alone."""
        self._append(logging.makeLogRecord({"msg": text, "levelname": "INFO"}))

    def emit(self, record: logging.LogRecord) -> None:
        if self._file is None:
            self._held.append(record)
            return
        self._append(record)
        if record.levelno >= self._console.level:
            self._console.handle(record)

    def _append(self, record: logging.LogRecord) -> None:
        # logging.FileHandler would print a traceback for every line that the disk refuses.
        if self._file:
            path, disk = self._file
            with disk.optional(path), path.open("a", encoding="utf-8") as file:
                file.write(f"{printable(self.format(record))}\n")
