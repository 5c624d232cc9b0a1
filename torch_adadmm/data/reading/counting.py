"""One worker's pass over its share, which counts what the cells hold, and keeps no rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torch_adadmm.data.cells import MISSING_SPELLINGS
from torch_adadmm.data.chunk import Chunk, MalformedBlock
from torch_adadmm.data.encoding.arrow import substrings, to_numpy
from torch_adadmm.data.encoding.columns import Columns
from torch_adadmm.data.encoding.conversion import as_text
from torch_adadmm.data.files import shares_of
from torch_adadmm.data.formats.libsvm import INDEX_ZERO
from torch_adadmm.data.formats.parquet import ParquetTable, parquet_outline
from torch_adadmm.data.formats.progress import reading_bar
from torch_adadmm.data.formats.sniff import format_of
from torch_adadmm.data.formats.table import table_reader
from torch_adadmm.data.formats.textfile import Block, TextFile
from torch_adadmm.data.formats.totals import Totals
from torch_adadmm.data.inference.cell_counts import (
    UNKNOWN_MARK,
    CellCounts,
    ColumnCounts,
    Locate,
    Spot,
    count_cells,
    count_labels,
    count_numbers,
)
from torch_adadmm.data.inference.decimals import UnclearDecimal
from torch_adadmm.data.inference.detect import counts_up, guess_kinds, outline, unnamed
from torch_adadmm.data.labels import Labels
from torch_adadmm.data.layout import Layout, same_names
from torch_adadmm.data.reading.read import (
    check_header,
    first_file,
    has_no_rows,
    mismatch,
    parse_block,
    read_chunks,
    target_files,
    text_file,
)
from torch_adadmm.data.reading.target_files import TargetFiles
from torch_adadmm.data.source import Source
from torch_adadmm.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

LARGER_BLOCKS = 4  # than the reader's, as each column of a block has a fixed cost here

_Counts = tuple[int, dict[int, ColumnCounts]]  # of some rows: how many, and their columns by position


def count_part(source: Source, worker: int, workers: int) -> CellCounts:
    """Of the rows that `read_part` would read. Refuses only what no choice of columns and kinds could mend."""
    if source.path is None:
        return _count_target(source, worker, workers)
    if targets := target_files(source, worker):
        return _with_targets(_count_files(source.without_targets, worker, workers), targets, source, worker, workers)
    return _count_files(source, worker, workers)


def _with_targets(counts: CellCounts, targets: TargetFiles, source: Source, worker: int, workers: int) -> CellCounts:
    if counts.layout is None:
        return counts
    share, shares = (0, 1) if source.one_file_each else (worker, workers)
    start, stop = (targets.rows * edge // shares for edge in (share, share + 1))
    lenient = replace(source, classify=targets.holds_words, missing_target="drop")
    layout, own = targets.appended_to(counts.layout), _counted(targets.chunk(start, stop, lenient))
    return replace(counts, layout=layout, columns=(*counts.columns, (counts.layout.columns, own)))


def _count_files(source: Source, worker: int, workers: int) -> CellCounts:
    files = source.files(worker)
    name = str(files[0]) if len(files) == 1 else source.name
    if (first := first_file(files, source, name)) is None:
        return CellCounts(name, None)
    kind, counting, uncounted = format_of(first), tuple[int, ...](), set[int]()
    if kind == "npy":
        return _count_target(source, worker, workers)
    if kind == "parquet":
        layout = parquet_outline(table := ParquetTable(first, source.drop), first, source)
        uncounted = table.entries().difference([layout.target])  # lists hold numbers, and far too many
    else:
        file = text_file(first, source)
        layout, grid = outline(file, file.head(), source)
        if grid is None:
            return _count_libsvm(source, worker, workers)
        counting = tuple(at for at in unnamed(layout) if counts_up(grid.column(at)))
        try:
            kinds = source.kinds or guess_kinds(grid, layout, source)
            layout = replace(layout, decimal=kinds.decimal, grouped=kinds.grouped)
        except UnclearDecimal:
            layout = replace(layout, decimal=UNKNOWN_MARK)

    shares = shares_of(files, 0, 1) if source.one_file_each else shares_of(files, worker, workers)
    numbers = {path: worker if source.one_file_each else at for at, path in enumerate(files)}
    counted = replace(layout, dropped=(*layout.dropped, *uncounted))
    rows, columns = 0, dict.fromkeys(_used(counted), ColumnCounts())
    with reading_bar(name, shares, shown=worker == 0) as advance:
        for path, share, count in shares:
            if has_no_rows(path):
                continue
            if format_of(path) != kind:
                raise mismatch(path, first, "format")
            if kind == "parquet":
                found = _parquet_counts(ParquetTable(path, source.drop), numbers[path], first, counted, share, count)
            else:
                found = _text_counts(text_file(path, source), numbers[path], first, layout, source, share, count)
            for more, counts in found:
                rows, columns = rows + more, {at: column + counts[at] for at, column in columns.items()}
            advance(path.stat().st_size // count)
    return CellCounts(name, layout, rows, tuple(columns.items()), counting)


def _used(layout: Layout) -> list[int]:
    return sorted(set(range(layout.columns)).difference(layout.dropped))


class _Cells(Columns):
    """Collects the cells of the latest block as text, and neither checks nor converts them."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout, classify=False)
        self.numeric, self.textual = [], _used(layout)
        self.arrays: list[pa.Array] = []
        self.lines: list[int] | None = None  # of the rows, unless each line that is not blank holds one

    def from_arrow(self, batch: pa.RecordBatch, digest: int, vectors: object = None) -> Chunk:
        from pyarrow import compute

        self.arrays, self.lines = [batch[str(position)] for position in self.textual], None
        empty = np.ones(batch.num_rows, np.bool_)
        for array in self.arrays:
            if empty.any():
                empty &= to_numpy(compute.binary_length(compute.utf8_trim_whitespace(array)), np.int32) == 0
            # Arrow leaves the quotes on a cell that starts with a blank.
            padded = compute.any(compute.starts_with(array, " ")).as_py()
            if padded and compute.any(compute.match_substring_regex(array, '^ +"')).as_py():
                raise MalformedBlock("a quote follows a blank")
        if empty.any():
            raise MalformedBlock("a row may be empty")
        return Chunk(np.empty((batch.num_rows, 0)), np.empty(0), digest)

    def from_cells(self, rows: Sequence[tuple[int, Sequence[str]]], digest: int) -> Chunk:
        self.lines = [line for line, _ in rows]
        self.arrays = [_strings([cells[position].encode() for _, cells in rows]) for position in self.textual]
        return Chunk(np.empty((len(rows), 0)), np.empty(0), digest)


def _strings(cells: list[bytes]) -> pa.Array:
    lengths = np.array(list(map(len, cells)), np.int64)
    return substrings(b"".join(cells), lengths.cumsum() - lengths, lengths.cumsum())


def _text_counts(
    file: TextFile, number: int, first: Path, layout: Layout, source: Source, share: int, shares: int
) -> Iterator[_Counts]:
    if not (head := file.head()).lines:
        return
    check_header(file, head, layout, first)
    cells = _Cells(layout)
    parser, start = table_reader(file, head, source, replace(layout, decimal="."), cells)  # it converts no cell
    with file.line_numbers() as line_at:
        blocks = file.blocks(start, share, shares, LARGER_BLOCKS * parser.block_bytes)
        for block in Totals(file, layout, start).left_out_of(blocks):
            if not block.data.isspace() and (rows := parse_block(file, block, parser).features.shape[0]):
                locate = _locator(file, number, block, line_at(block.offset), cells.lines)
                yield rows, _count_rows(dict(zip(cells.textual, cells.arrays, strict=True)), layout, locate)


def _count_rows(arrays: dict[int, pa.Array], layout: Layout, locate: Locate) -> dict[int, ColumnCounts]:
    """A row that is left out for lack of a target, such as a line of totals, has no say about the other columns."""
    from pyarrow import compute

    counts = {}
    if layout.missing_target == "drop" and layout.target in arrays:
        target = arrays[layout.target]
        counts[layout.target] = found = count_cells(target, layout.decimal, layout.grouped, locate)
        if found.blank.cells or found.absent.cells:
            spellings = _strings([spelling.encode() for spelling in MISSING_SPELLINGS]).cast(target.type)
            kept = compute.invert(compute.is_in(compute.utf8_lower(compute.utf8_trim_whitespace(target)), spellings))
            locate = _among(np.flatnonzero(to_numpy(kept.cast("uint8"), np.uint8)), locate)
            arrays = {at: array.filter(kept) for at, array in arrays.items()}

    others = (at for at in arrays if at not in counts)
    return counts | {at: count_cells(arrays[at], layout.decimal, layout.grouped, locate) for at in others}


def _among(rows: np.ndarray, locate: Locate) -> Locate:
    return lambda row, cell: locate(int(rows[row]), cell)


def _locator(file: TextFile, number: int, block: Block, start: int, known: list[int] | None) -> Locate:
    @cache
    def lines() -> list[int]:
        return known or [at for at, line in enumerate(block.data.split(b"\n")) if line.strip()]

    return lambda row, cell: Spot(number, line := start + lines()[row], file.place(line), cell[:100])


def _parquet_counts(
    table: ParquetTable, number: int, first: Path, layout: Layout, share: int, shares: int
) -> Iterator[_Counts]:
    import pyarrow as pa

    path = table.path

    def locate(start: int, row: int, cell: str) -> Spot:
        return Spot(number, start + row + 1, f"{path}, row {start + row + 1}", cell[:100])

    if not same_names(table.names, layout.names):
        raise mismatch(path, first, "columns")
    for start, batch in table.batches(_Cells(layout), share, shares):
        arrays, unread = {}, {}
        for name, array in zip(batch.schema.names, batch.columns, strict=True):
            if int(name) in table.vectors:  # the entries of the targets are counted together
                values = array.flatten().drop_null().cast(pa.float64(), safe=False)
                numbers = to_numpy(values, np.float64)
                unread[int(name)] = count_numbers(
                    numbers[np.isfinite(numbers)], lambda _: Spot(number, 0, str(path), "")
                )
                continue
            with suppress(pa.ArrowException):
                arrays[int(name)] = as_text(array).fill_null("")
            if int(name) not in arrays:
                unread[int(name)] = ColumnCounts(unread=table.type_of(int(name)))
        yield batch.num_rows, unread | _count_rows(arrays, layout, partial(locate, start))


def _count_libsvm(source: Source, worker: int, workers: int) -> CellCounts:
    """Its layout counts from 0 if any row of this share has that index."""
    source = replace(source, classify=False)
    try:
        return _target_counts(source, worker, workers)
    except InputError as error:
        if source.zero_based is not None or INDEX_ZERO not in str(error):
            raise
    return _target_counts(replace(source, zero_based=True), worker, workers)


def _count_target(source: Source, worker: int, workers: int) -> CellCounts:
    if source.path is None:
        return _target_counts(source, worker, workers)
    missing = "drop" if source.roles and source.missing == "drop" else "zero"  # a weight and its like are never filled
    lenient = replace(source, classify=False, missing=missing, missing_target="drop")
    try:
        return _target_counts(lenient, worker, workers)
    except InputError:  # the target may hold words
        return _target_counts(replace(lenient, classify=True), worker, workers)


def _target_counts(source: Source, worker: int, workers: int) -> CellCounts:
    rows, target = 0, ColumnCounts()

    def count(chunk: Chunk) -> None:
        nonlocal rows, target
        rows, target = rows + chunk.span, target + _counted(chunk)

    name, layout = read_chunks(source, worker, workers, count)
    counted = layout is not None and layout.target is not None and source.supervised
    return CellCounts(name, layout, rows, ((layout.target or 0, target),) if layout and counted else ())


def _counted(chunk: Chunk) -> ColumnCounts:
    """Of its target, or of all its targets together."""
    gaps = count_labels([""], np.array([chunk.left_out])) if chunk.left_out else ColumnCounts()
    if isinstance(labels := chunk.target, Labels):
        cells = _strings([labels.levels[code].encode() for code in labels.codes])
        return gaps + count_cells(cells, ".", False, lambda _, cell: Spot(0, 0, "", cell))
    return gaps + count_numbers(labels.ravel().astype(np.float64), lambda _: Spot(0, 0, "", ""))
