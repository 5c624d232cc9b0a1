"""The log of one run, on the console and in its folder."""

import logging
from pathlib import Path
from typing import Self


class RunLog(logging.Handler):
    """Holds the package's records back until the run has been accepted, so that a refusal is the only message."""

    def __init__(self, console: logging.Handler) -> None:
        super().__init__()
        self._logger = logging.getLogger("torch_adadmm")
        self._console = console
        self._file: logging.Handler | None = None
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
        if self._file:
            self._file.close()

    def open(self, path: Path) -> None:
        self._file = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")
        self._file.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        for record in self._held:
            self.emit(record)
        self._held.clear()

    def note(self, text: str) -> None:
        """Writes to the file alone."""
        if self._file:
            self._file.handle(logging.makeLogRecord({"msg": text, "levelname": "INFO"}))

    def emit(self, record: logging.LogRecord) -> None:
        if self._file is None:
            self._held.append(record)
            return
        self._file.handle(record)
        if record.levelno >= self._console.level:
            self._console.handle(record)
