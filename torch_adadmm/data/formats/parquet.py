"""Parquet files, whose types say which columns are text."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torch_adadmm.data.cells import quote
from torch_adadmm.data.chunk import Chunk, LineFault, MalformedBlock, digest_of
from torch_adadmm.data.encoding.columns import Columns
from torch_adadmm.data.encoding.conversion import as_text, is_clock, is_moment
from torch_adadmm.data.formats.array_names import target_key
from torch_adadmm.data.formats.vectors import holds_vectors, lengths_of, matrix_of
from torch_adadmm.data.labels import Labels
from torch_adadmm.data.layout import Layout, choose_categorical, choose_columns, folded
from torch_adadmm.data.partitions import keys_of, with_keys
from torch_adadmm.data.source import Source
from torch_adadmm.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

CELLS_AT_ONCE = 1 << 20
FIRST_LISTS = 64  # that show a column's length
BUFFER_BYTES = 1 << 20  # without a buffer, all of a row group's lists would be read at once
_NARROW = {"halffloat": np.float16, "float": np.float32}


def read_parquet(path: Path, source: Source, share: int, shares: int) -> tuple[Layout, list[Chunk]]:
    """An equal range of the rows. Only the row groups that hold them are read."""
    table = ParquetTable(path, source.drop)
    layout = parquet_outline(table, path, source)
    text = tuple(at for at in layout.feature_positions() if at in layout.categorical or table.holds_words(at))
    dates = tuple((at, reading) for at in layout.feature_positions() if at not in text and (reading := table.dated(at)))
    layout = layout.with_kinds(source.kinds) if source.kinds else replace(layout, text=text, dates=dates)
    return layout, [chunk.releasable() for chunk in table.chunks(Columns(layout, source.classify), share, shares)]


def parquet_outline(table: ParquetTable, path: Path, source: Source) -> Layout:
    """The columns' roles, without their kinds."""
    if source.target is None and source.supervised and table.vectors:
        source = replace(source, target=table.usual_target())
    elif source.target is None and source.supervised and table.keys:
        source = replace(source, target=table.names[-1 - len(table.keys)])
    layout = choose_columns(source, str(path), Layout("parquet", len(table.names), table.names, missing=source.missing))
    declared = filter(table.is_category, layout.feature_positions())
    categorical = tuple(sorted({*choose_categorical(source, str(path), layout), *declared}))
    return replace(layout, categorical=categorical, missing_target=source.missing_target)


class ParquetTable:
    def __init__(self, path: Path, dropped: Collection[str | int] = ()) -> None:
        """A column of lists that is `dropped` stays one column. The `keys` of a partition are the last columns."""
        import pyarrow as pa
        from pyarrow import parquet

        self.path = path
        self._fields: list[pa.Field] = []  # of each position
        self.vectors: dict[int, int] = {}  # the first position of each column of lists, and their length
        self.ragged: set[int] = set()  # columns whose first lists differ in length
        names: list[str] = []
        with self._reading():
            self._metadata = parquet.read_metadata(path)
            schema, self.rows = self._metadata.schema.to_arrow_schema(), self._metadata.num_rows
            # pandas stores its row labels as columns, after the others.
            pandas = json.loads((schema.metadata or {}).get(b"pandas", "{}"))
            index = pandas.get("index_columns", ())
            # Parquet keeps the type of a category only for strings, and pandas notes it for all.
            kinds = pandas.get("columns", ())
            self._categories = {one.get("field_name") for one in kinds if one.get("pandas_type") == "categorical"}
            self.keys = {key: value for key, value in keys_of(path).items() if key not in schema.names}
            schema = pa.schema([*schema, *(pa.field(key, pa.string()) for key in self.keys)])
            fields, unwanted = (
                [field for field in schema if field.name not in index],
                {folded(str(key)) for key in dropped},
            )
            for at, field in enumerate(fields):
                name, first = field.name.strip(), len(names)
                is_wanted = not unwanted & {folded(name), str(first), str(at - len(fields))}
                lengths = self._first_lengths(field) if is_wanted and holds_vectors(field.type) else set()
                if len(lengths) == 1 and (width := min(lengths)):
                    self.vectors[first] = width
                self.ragged.update([first] * (len(lengths) > 1))
                names += [f"{name}[{entry}]" for entry in range(self.vectors.get(first, 0))] or [name]
                self._fields += [field] * (len(names) - first)
        self.names, self.is_void = tuple(names), not self.rows and any(holds_vectors(field.type) for field in fields)
        if not self.names or len(set(self.names)) < len(self.names):
            raise InputError(f"{path} has no columns, or several of one name. Give each column a name of its own.")

    def _first_lengths(self, field: pa.Field) -> set[int]:
        from pyarrow import parquet

        with parquet.ParquetFile(self.path, metadata=self._metadata, buffer_size=BUFFER_BYTES) as file:
            batches = file.iter_batches(FIRST_LISTS, columns=[field.name], use_threads=False)
            return next(filter(None, (set(lengths_of(batch[0]).tolist()) - {-1} for batch in batches)), set())

    def usual_target(self) -> str:
        """Beside a column of lists: by its name, as among arrays, or else the last that holds no lists."""
        names = list(dict.fromkeys(field.name.strip() for field in self._fields if field.name not in self.keys))
        return target_key(names) or next((name for name in reversed(names) if name in self.names), names[-1])

    def entries(self) -> set[int]:
        """The positions of the lists' entries."""
        return {at for first, width in self.vectors.items() for at in range(first, first + width)}

    def holds_words(self, position: int) -> bool:
        from pyarrow import types

        kind = self._fields[position].type
        tests = types.is_string, types.is_large_string, types.is_string_view, types.is_dictionary, types.is_boolean
        return any(test(kind) for test in tests)

    def is_category(self, position: int) -> bool:
        from pyarrow import types

        return bool(types.is_dictionary(self._fields[position].type)) or self._fields[position].name in self._categories

    def type_of(self, position: int) -> str:
        return str(self._fields[position].type) + ", with lists of unequal length" * (position in self.ragged)

    def dated(self, position: int) -> str | None:
        """The reading of a column whose type is one of dates or times."""
        kind = self._fields[position].type
        return "time" if is_clock(kind) else "any" if is_moment(kind) else None

    def chunks(self, columns: Columns, share: int = 0, shares: int = 1) -> Iterator[Chunk]:
        """Features that all come from lists in half or single precision stay in it."""
        entries, features = self.entries(), columns.numbers
        kinds = {str(self._fields[at].type.value_type) if at in entries else "" for at in features}
        dtype = _NARROW.get(kinds.pop(), np.float64) if len(kinds) == 1 else np.float64
        for first, batch in self.batches(columns, share, shares):
            try:
                chunk = self._parse(batch, columns)
            except LineFault as fault:
                message = str(fault).replace("the line", "the row")
                raise InputError(f"{self.path}, row {first + fault.line + 1}: {message}") from None
            yield replace(chunk, digest=_digest(chunk), features=chunk.features.astype(dtype, copy=False))

    def batches(self, columns: Columns, share: int, shares: int) -> Iterator[tuple[int, pa.RecordBatch]]:
        from pyarrow import parquet

        used = sorted(columns.numeric + columns.textual)
        size, starts = max(CELLS_AT_ONCE // max(1, len(used)), 256), {self._fields[at].name: at for at in self.vectors}
        used = sorted({starts.get(self._fields[at].name, at) for at in used})  # a column of lists goes by its first
        names = [self._fields[at].name for at in used]
        stored = [name for name in names if name not in self.keys]
        begin, end = (self._metadata.num_rows * part // shares for part in (share, share + 1))
        with (
            self._reading(),
            parquet.ParquetFile(self.path, metadata=self._metadata, buffer_size=BUFFER_BYTES * bool(starts)) as file,
        ):
            group_end = 0
            for group in range(file.num_row_groups):
                row, group_end = group_end, group_end + self._metadata.row_group(group).num_rows
                if max(row, begin) >= min(group_end, end):
                    continue
                for batch in file.iter_batches(size, [group], stored, use_threads=False):
                    first, last = max(row, begin), min(row + batch.num_rows, end)
                    if first < last:
                        batch.validate(full=True)
                        own = with_keys(batch, self.keys).select(names).slice(first - row, last - first)
                        yield first, own.rename_columns(list(map(str, used)))
                    if (row := row + batch.num_rows) >= end:
                        return

    def _parse(self, batch: pa.RecordBatch, columns: Columns) -> Chunk:
        import pyarrow as pa

        layout, as_written = columns.layout, {*columns.textual, *columns.converted}
        arrays, vectors = {}, {}
        for name, array in zip(batch.schema.names, batch.columns, strict=True):
            if width := self.vectors.get(int(name)):
                vectors[int(name)] = matrix_of(array, width, f"column {quote(self._fields[int(name)].name)}")
                continue
            try:
                if int(name) in columns.converted and is_moment(array.type):
                    arrays[name] = array
                elif int(name) in as_written:
                    arrays[name] = as_text(array).fill_null("")
                else:
                    arrays[name] = array.cast(pa.float64(), safe=False)
            except pa.ArrowException:
                if not self.holds_words(int(name)):
                    raise InputError(
                        f"{self.path}: {layout.column(int(name))} has the type {self.type_of(int(name))}. "
                        f"Make it numbers or text, or leave it out with data.drop=[{layout.key(int(name))}]."
                    ) from None
                arrays[name] = array.cast(pa.string())
        if all(array.type == pa.float64() or int(name) in as_written for name, array in arrays.items()):
            try:
                return columns.from_arrow(pa.record_batch(arrays) if arrays else batch, 0, vectors)
            except LineFault:
                raise
            except MalformedBlock:
                pass
        cells = [[""] * batch.num_rows] * layout.columns
        for name, array in arrays.items():
            cells[int(name)] = [(cell or "").strip() for cell in as_text(array).to_pylist()]
        for first, block in vectors.items():
            cells[first : first + block.shape[1]] = block.T.astype(np.float64).astype(str).tolist()
        return columns.from_cells(list(enumerate(zip(*cells, strict=True))), 0)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        import pyarrow as pa

        try:
            yield
        except (pa.ArrowException, OSError, ValueError, AttributeError, TypeError):
            raise InputError(f"{self.path} is a damaged Parquet file. Copy it or write it again.") from None


def _digest(chunk: Chunk) -> int:
    def values(column: np.ndarray | Labels) -> np.ndarray:
        return column.checksums() if isinstance(column, Labels) else column

    others = (chunk.target, *chunk.words, *chunk.roles.values())
    return digest_of(row.tobytes() for row in np.column_stack([chunk.features, *map(values, others)]))
