"""Dense rows that stay where they lie, as in mapped files, and in the type that they have there."""

import mmap
import resource
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

WORTH_KEEPING = 2**26  # bytes. Fewer are joined, and widened to the run's dtype.
FEW_FILES = 256

_mapped_files = count(1)


@dataclass(frozen=True)
class RowPieces:
    """Arrays of one type and width, one beneath another."""

    pieces: Sequence[np.ndarray]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(map(len, self.pieces)), self.pieces[0].shape[1]

    def __getitem__(self, rows: slice | tuple[slice, slice]) -> np.ndarray:
        """A copy of a run of rows, or of some of their columns."""
        rows, columns = rows if isinstance(rows, tuple) else (rows, slice(None))
        (start, stop, _), parts = rows.indices(self.shape[0]), []
        for piece in self.pieces:
            parts.append(piece[max(start, 0) : max(stop, 0), columns])
            start, stop = start - len(piece), stop - len(piece)
        return np.concatenate(parts)


def is_narrow(dtype: np.dtype) -> bool:
    return dtype.isnative and dtype.name in ("float16", "bfloat16", "float32")


def file_of(array: np.ndarray) -> mmap.mmap | None:
    """The read-only mapping in which it lies."""
    base: Any = array
    while isinstance(base, np.ndarray):
        base = base.base
    return base if isinstance(base, mmap.mmap) and not array.flags.writeable else None


def note_mapped_file() -> None:
    """Each holds a descriptor, of which a process may at first have only a thousand."""
    if next(_mapped_files) == FEW_FILES:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)


def adjoined(blocks: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Blocks that follow each other in one mapped file become one view."""
    runs: list[np.ndarray] = []
    for block in filter(len, blocks):
        last = runs[-1] if runs else None
        if last is not None and _follows(last, block):
            runs[-1] = _extended(last, len(last) + len(block))
        else:
            runs.append(block)
    return runs


def _follows(last: np.ndarray, block: np.ndarray) -> bool:
    is_same = file_of(last) is not None and file_of(last) is file_of(block) and last.strides == block.strides
    return is_same and last.ctypes.data + len(last) * last.strides[0] == block.ctypes.data


def _extended(rows: np.ndarray, height: int) -> np.ndarray:
    file: Any = file_of(rows)
    offset = rows.ctypes.data - np.frombuffer(file, np.uint8).ctypes.data
    return np.ndarray((height, *rows.shape[1:]), rows.dtype, file, offset, rows.strides)
