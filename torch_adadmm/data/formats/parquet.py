"""Parquet files, whose types say which columns are text."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torch_adadmm.data.chunk import Chunk, LineFault, MalformedBlock, digest_of
from torch_adadmm.data.encoding.columns import Columns
from torch_adadmm.data.encoding.conversion import is_moment
from torch_adadmm.data.labels import Labels
from torch_adadmm.data.layout import Layout, choose_categorical, choose_columns
from torch_adadmm.data.source import Source
from torch_adadmm.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

CELLS_AT_ONCE = 1 << 20


def read_parquet(path: Path, source: Source, share: int, shares: int) -> tuple[Layout, list[Chunk]]:
    """An equal range of the rows. Only the row groups that hold them are read."""
    table = ParquetTable(path)
    layout = parquet_outline(table, path, source)
    text = tuple(at for at in layout.feature_positions() if at in layout.categorical or table.holds_words(at))
    dates = tuple((at, reading) for at in layout.feature_positions() if at not in text and (reading := table.dated(at)))
    layout = layout.with_kinds(source.kinds) if source.kinds else replace(layout, text=text, dates=dates)
    return layout, [chunk.releasable() for chunk in table.chunks(Columns(layout, source.classify), share, shares)]


def parquet_outline(table: ParquetTable, path: Path, source: Source) -> Layout:
    """The columns' roles, without their kinds."""
    layout = choose_columns(source, str(path), Layout("parquet", len(table.names), table.names, missing=source.missing))
    categorical = choose_categorical(source, str(path), layout)
    return replace(layout, categorical=categorical, missing_target=source.missing_target)


class ParquetTable:
    def __init__(self, path: Path) -> None:
        from pyarrow import parquet

        self._path = path
        with self._reading():
            self._metadata = parquet.read_metadata(path)
            schema = self._metadata.schema.to_arrow_schema()
            # pandas stores its row labels as columns, after the others.
            index = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", ())
            self._fields = [field for field in schema if field.name not in index]
            self.names = tuple(field.name.strip() for field in self._fields)
        if not self.names or len(set(self.names)) < len(self.names):
            raise InputError(f"{path} has no columns, or several of one name. Give each column a name of its own.")

    def holds_words(self, position: int) -> bool:
        from pyarrow import types

        kind = self._fields[position].type
        tests = types.is_string, types.is_large_string, types.is_string_view, types.is_dictionary, types.is_boolean
        return any(test(kind) for test in tests)

    def dated(self, position: int) -> str | None:
        """The reading of a column whose type is one of dates or times."""
        from pyarrow import types

        kind = self._fields[position].type
        return "time" if types.is_time(kind) else "any" if is_moment(kind) else None

    def chunks(self, columns: Columns, share: int = 0, shares: int = 1) -> Iterator[Chunk]:
        for first, batch in self.batches(columns, share, shares):
            try:
                chunk = self._parse(batch, columns)
            except LineFault as fault:
                message = str(fault).replace("the line", "the row")
                raise InputError(f"{self._path}, row {first + fault.line + 1}: {message}") from None
            yield replace(chunk, digest=_digest(chunk))

    def batches(self, columns: Columns, share: int, shares: int) -> Iterator[tuple[int, pa.RecordBatch]]:
        from pyarrow import parquet

        used = sorted(columns.numeric + columns.textual)
        names, size = [self._fields[at].name for at in used], max(CELLS_AT_ONCE // len(used), 256)
        begin, end = (self._metadata.num_rows * part // shares for part in (share, share + 1))
        with self._reading(), parquet.ParquetFile(self._path, metadata=self._metadata) as file:
            group_end = 0
            for group in range(file.num_row_groups):
                row, group_end = group_end, group_end + self._metadata.row_group(group).num_rows
                if max(row, begin) >= min(group_end, end):
                    continue
                for batch in file.iter_batches(size, [group], names, use_threads=False):
                    first, last = max(row, begin), min(row + batch.num_rows, end)
                    if first < last:
                        batch.validate(full=True)
                        own = batch.select(names).slice(first - row, last - first)
                        yield first, own.rename_columns(list(map(str, used)))
                    if (row := row + batch.num_rows) >= end:
                        return

    def _parse(self, batch: pa.RecordBatch, columns: Columns) -> Chunk:
        import pyarrow as pa

        layout, as_written = columns.layout, {*columns.textual, *columns.converted}
        arrays = {}
        for name, array in zip(batch.schema.names, batch.columns, strict=True):
            try:
                if int(name) in columns.converted and is_moment(array.type):
                    arrays[name] = array
                elif int(name) in as_written:
                    arrays[name] = array.cast(pa.string()).fill_null("")
                else:
                    arrays[name] = array.cast(pa.float64(), safe=False)
            except pa.ArrowException:
                if not self.holds_words(int(name)):
                    raise InputError(
                        f"{self._path}: {layout.column(int(name))} has the type {array.type}. "
                        f"Make it numbers or text, or leave it out with data.drop=[{layout.key(int(name))}]."
                    ) from None
                arrays[name] = array.cast(pa.string())
        if all(array.type == pa.float64() or int(name) in as_written for name, array in arrays.items()):
            try:
                return columns.from_arrow(pa.record_batch(arrays), 0)
            except LineFault:
                raise
            except MalformedBlock:
                pass
        cells = [[""] * batch.num_rows] * layout.columns
        for name, array in arrays.items():
            cells[int(name)] = [(cell or "").strip() for cell in array.cast(pa.string()).to_pylist()]
        return columns.from_cells(list(enumerate(zip(*cells, strict=True))), 0)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        import pyarrow as pa

        try:
            yield
        except (pa.ArrowException, OSError, ValueError, AttributeError, TypeError):
            raise InputError(f"{self._path} is a damaged Parquet file. Copy it or write it again.") from None


def _digest(chunk: Chunk) -> int:
    def values(column: np.ndarray | Labels) -> np.ndarray:
        if isinstance(column, Labels):
            return np.array([zlib.crc32(level.encode()) for level in column.levels], np.float64)[column.codes]
        return column

    others = (chunk.target, *chunk.words, *chunk.roles.values())
    return digest_of(row.tobytes() for row in np.column_stack([chunk.features, *map(values, others)]))
