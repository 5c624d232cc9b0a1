"""Files that a reader sees whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path, *, durable: bool = False) -> Iterator[BinaryIO]:
    """Yields a scratch file that takes the place of `path` once it is complete. A durable one outlasts a power cut."""
    scratch = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with scratch.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
    if durable:
        _sync_names(path.parent)


def remove_scratch(path: Path) -> None:
    """Removes what was left by processes that were killed while they replaced `path`."""
    for scratch in path.parent.glob(f".{path.name}.[0-9]*.part"):
        scratch.unlink(missing_ok=True)


def _sync_names(folder: Path) -> None:
    with suppress(OSError):  # not every file system can sync a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
