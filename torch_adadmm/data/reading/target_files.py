"""Targets in files of their own, whose rows are those of the features' files, in their order."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from torch_adadmm.data.chunk import Chunk, digest_of
from torch_adadmm.data.formats.arrays import Arrays, open_targets
from torch_adadmm.data.formats.sniff import format_of
from torch_adadmm.data.layout import Layout, entries_of, find_column
from torch_adadmm.data.pieces import RowPieces
from torch_adadmm.data.source import Source
from torch_adadmm.errors import InputError

ReadTable = Callable[[Path], tuple[np.ndarray, tuple[str, ...] | None]]  # to (rows, targets), and their names


class TargetFiles:
    def __init__(self, files: Sequence[Path], chosen: Sequence[str | int], read_table: ReadTable) -> None:
        """It takes the `chosen` columns, or all."""
        found = [(open_targets(path), None) if format_of(path) == "npy" else read_table(path) for path in files]
        found = [_chosen(path, *each, chosen) for path, each in zip(files, found, strict=True)]
        self._name, (first, self._names) = files[0], found[0]
        for path, (values, _) in zip(files, found, strict=True):
            if values.shape[1] != first.shape[1]:
                raise InputError(
                    f"{path} has {values.shape[1]} targets, and {files[0]} has {first.shape[1]}. Save all alike."
                )
        self._values = RowPieces([values for values, _ in found])
        (self.rows, self.width), self.holds_words = self._values.shape, first.dtype.kind in "US"

    def check_rows(self, rows: int, holder: object) -> None:
        if rows != self.rows:
            raise InputError(
                f"{self._name} holds the targets of {self.rows:,} rows, and {holder} has {rows:,}. Give each row one."
            )

    def appended_to(self, layout: Layout) -> Layout:
        """The targets count as further columns."""
        if layout.format == "libsvm":
            raise InputError("A LIBSVM file has its targets at the start of each line. Leave their own file out.")
        names = layout.names and (*layout.names, *(self._names or (f"y{at}" for at in range(self.width))))
        first, end = layout.columns, layout.columns + self.width
        return replace(layout, columns=end, names=names, target=first, more_targets=tuple(range(first + 1, end)))

    def chunk(self, start: int, stop: int, source: Source) -> Chunk:
        """Of these rows, without features."""
        own = Layout("npy", self.width, None, 0, more_targets=tuple(range(1, self.width)))
        missing = "drop" if source.missing == "drop" else "refuse"
        arrays = Arrays(self._name, np.empty((stop - start, 0)), self._values[start:stop], first_row=start)
        return arrays.chunk(
            slice(0, stop - start),
            replace(own, missing=missing, missing_target=source.missing_target),
            [],
            source.classify,
        )

    def attached(self, chunks: Iterable[Chunk], start: int, source: Source) -> Iterator[Chunk]:
        """To chunks that follow each other from that row on. Those beyond the last target are for `check_rows`."""
        for chunk in chunks:
            stop = start + chunk.span
            if stop <= self.rows:
                targets = self.chunk(start, stop, source)
                both = np.intersect1d(chunk.places, targets.places)
                rows, own = chunk.among(both), targets.among(both)
                yield replace(rows, target=own.target, digest=chunk.digest + _paired(own, start + both))
            start = stop


def _chosen(
    path: Path, values: np.ndarray, names: tuple[str, ...] | None, chosen: Sequence[str | int]
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    def find(column: str | int) -> list[int]:
        return entries_of(column, names) or [find_column(column, "data.target", str(path), values.shape[1], names)]

    if positions := [at for column in chosen for at in find(column)]:
        values, names = values[:, positions], names and tuple(names[at] for at in positions)
    if values.dtype.kind == "U":  # the words may have been in other columns
        flags = np.char.lower(values)
        with suppress(ValueError):
            values = (
                np.select([flags == "true", flags == "false"], ["1", "0"], values) if values.shape[1] > 1 else values
            )
            values = values.astype(np.float64)
    return values, names


def _paired(targets: Chunk, rows: np.ndarray) -> int:
    """A checksum of the targets together with their rows' numbers, which are what pairs them with the features."""
    values = targets.target if isinstance(targets.target, np.ndarray) else targets.target.checksums()
    return digest_of(row.tobytes() for row in np.column_stack([rows, values.astype(np.float64)]))
