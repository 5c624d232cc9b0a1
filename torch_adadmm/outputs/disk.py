"""What becomes of a write that fails, as on a full disk."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torch_adadmm.errors import RunError

log = logging.getLogger(__name__)


class Disk:
    """Speaks once: a full disk fails every write, each second."""

    def __init__(self) -> None:
        self._has_spoken = False

    @contextmanager
    def optional(self, path: Path) -> Iterator[None]:
        """For a write that the solve can do without."""
        try:
            yield
        except OSError as error:
            self.warn(path, error)

    @contextmanager
    def required(self, path: Path) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._has_spoken = True
            raise RunError(
                f"{_trouble(path, error)} Make room on its disk or mend it, then give the same command again: "
                "it goes on from the last checkpoint, if there is one."
            ) from None

    def warn(self, path: Path, error: OSError) -> None:
        if not self._has_spoken:
            self._has_spoken = True  # first, as the warning goes to the same disk
            log.warning(
                "%s The run goes on, and the last good checkpoint is kept. Make room on the disk before it ends.",
                _trouble(path, error),
            )


def _trouble(path: Path, error: OSError) -> str:
    return f"{path} cannot be written: {error.strerror or error}."
