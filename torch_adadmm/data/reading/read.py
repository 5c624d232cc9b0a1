"""One worker's reading: find the layout, then parse its own blocks."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Protocol, cast

import numpy as np

from torch_adadmm.data.cells import quote
from torch_adadmm.data.chunk import Chunk, LineFault
from torch_adadmm.data.files import shares_of
from torch_adadmm.data.formats.arrays import first_row, open_arrays, read_arrays
from torch_adadmm.data.formats.bundled import read_bundled
from torch_adadmm.data.formats.grid import find_grid
from torch_adadmm.data.formats.libsvm import LibsvmParser, shows_zero_based
from torch_adadmm.data.formats.parquet import ParquetTable, read_parquet
from torch_adadmm.data.formats.progress import reading_bar
from torch_adadmm.data.formats.sniff import format_of
from torch_adadmm.data.formats.table import table_reader
from torch_adadmm.data.formats.textfile import SAMPLE_BYTES, Block, Head, TextFile
from torch_adadmm.data.formats.totals import Totals
from torch_adadmm.data.formats.workbook import SheetChoice
from torch_adadmm.data.inference.detect import detect_layout, is_libsvm
from torch_adadmm.data.inference.schema import kinds_of
from torch_adadmm.data.layout import Layout, same_names
from torch_adadmm.data.limits import most_features
from torch_adadmm.data.reading.part import Part
from torch_adadmm.data.reading.target_files import TargetFiles
from torch_adadmm.data.reading.threads import in_order
from torch_adadmm.data.source import Source
from torch_adadmm.errors import InputError

_BINARY_READERS = {"parquet": read_parquet, "npy": read_arrays}


class Parser(Protocol):
    """A text format. Good input pays only for `parse`; `fault` may be slow, as it runs only to word an error."""

    @property
    def block_bytes(self) -> int: ...

    def parse(self, data: bytes) -> Chunk:
        """Parses whole lines, not all of them blank. Raises ValueError if any is wrong."""

    def fault(self, line: str) -> str | None:
        """What is wrong with a line and how to put it right, if anything."""


def read_part(source: Source, worker: int, workers: int, threads: int = 1) -> Part:
    """The rows of one worker, counted from 0. The parts of all workers are disjoint and cover the data."""
    chunks: list[Chunk] = []
    name, layout = read_chunks(source, worker, workers, chunks.append, threads)
    return Part(name, layout, chunks)


def read_chunks(
    source: Source, worker: int, workers: int, take: Callable[[Chunk], None], threads: int = 1
) -> tuple[str, Layout | None]:
    """Hands the rows over as they are parsed. Returns the data's name, and its layout unless the file is empty."""
    if source.path is None:
        name, layout, chunk = read_bundled(source, worker, workers)
        take(chunk)
        return name, layout

    files = source.files(worker)
    name = str(files[0]) if len(files) == 1 else source.name
    if (first := first_file(files, source, name)) is None:
        return name, None

    shares = shares_of(files, 0, 1) if source.one_file_each else shares_of(files, worker, workers)
    stored = sum(path.stat().st_size for path in files) * (workers if source.one_file_each else 1)
    targets = target_files(source, worker)
    reader = _Reader(source.without_targets if targets else source, first, most_features(stored), threads)
    if targets:
        counts = [reader.rows_before(path, 1, 1) for path in files]
        targets.check_rows(sum(counts), name)
        starts = dict(zip(files, accumulate(counts, initial=0), strict=False))
    with reading_bar(name, shares, shown=worker == 0) as advance:
        for path, share, count in shares:
            chunks = reader.read(path, share, count, advance)
            if targets:
                chunks = targets.attached(chunks, starts[path] + reader.rows_before(path, share, count), source)
            for chunk in chunks:
                take(chunk)
    if reader.layout is None:
        return name, None
    notes = [f"{len(files):,} files" * (len(files) > 1), reader.layout.notes, reader.description, reader.totals]
    return name, replace(
        targets.appended_to(reader.layout) if targets else reader.layout, notes=", ".join(filter(None, notes))
    )


def target_files(source: Source, worker: int) -> TargetFiles | None:
    if not (source.target_path and source.supervised):
        return None
    return TargetFiles(source.target_files(worker), source.targets, read_target_table)


def read_target_table(path: Path) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """(rows, columns) and their names. It holds numbers, or in some columns words, which makes all of them strings."""
    chunks: list[Chunk] = []
    has_labels = format_of(path) == "text" and is_libsvm(_head(path, Source(None, False)).lines)  # numbers, one a line
    source = Source(str(path), False, supervised=has_labels, missing="zero")
    layout = read_chunks(source, 0, 1, chunks.append)[1]
    if layout is None or not chunks:
        raise InputError(f"{path} holds no targets. Correct data.target_path.")
    if has_labels:
        return np.concatenate([cast(np.ndarray, chunk.target) for chunk in chunks])[:, None], None
    positions, values = layout.feature_positions(), np.concatenate([chunk.features for chunk in chunks])
    if layout.text:
        words = [
            np.concatenate([np.array(own.levels)[own.codes] for own in column])
            for column in zip(*(chunk.words for chunk in chunks), strict=True)
        ]
        order = np.argsort([*(at for at in positions if at not in layout.text), *layout.text])
        values = np.column_stack([values.astype(str), *words])[:, order]
    return values, layout.names and tuple(layout.names_of(positions))


def has_no_rows(path: Path) -> bool:
    """Nor a layout: without a row, Parquet's lists have no length."""
    return not path.stat().st_size or (format_of(path) == "parquet" and ParquetTable(path).is_void)


def first_file(files: list[Path], source: Source, name: str) -> Path | None:
    """The first that is not empty, whose layout all are read in."""
    SheetChoice(source.sheet).check(files[0])
    filled = (path for path in files if not has_no_rows(path))
    first = next((path for path in filled if format_of(path) != "text" or _head(path, source).lines), None)
    if first is None and not source.one_file_each:  # there, the other workers' files may hold the rows
        raise InputError(f"{name} is empty. Set data.path to a file that holds rows.")
    return first


def check_width(source: Source) -> None:
    """Refuses a huge index in a small LIBSVM file at once. A worker would too, but takes seconds to start."""
    if source.path is None or source.one_file_each or source.delimiter:
        return
    first, *others = source.files(0)
    if others or first.stat().st_size > SAMPLE_BYTES or not re.search(rb" [0-9]{7,}:", first.read_bytes()):
        return
    if format_of(first) == "text" and is_libsvm(_head(first, source).lines):
        read_part(replace(source, supervised=False), 0, 1)


class _Reader:
    """Reads shares of files, all in the layout of the first file."""

    def __init__(self, source: Source, first: Path, width: int, threads: int) -> None:
        self._threads = threads
        self._source, self._first, self._width, self._format = source, first, width, format_of(first)
        self.layout: Layout | None = None
        self.description = self.totals = ""
        if self._format == "text":
            file = text_file(first, source)
            self.layout = _text_layout(file, file.head(), source)

    def rows_before(self, path: Path, share: int, shares: int) -> int:
        """Of the earlier shares of a file. Text has to be parsed for that."""
        if has_no_rows(path) or not share:
            return 0
        if format_of(path) == "npy":
            return first_row(open_arrays(path).matrix.shape[0], share, shares)
        if format_of(path) == "parquet":
            return ParquetTable(path).rows * share // shares
        return sum(chunk.span for earlier in range(share) for chunk in self.read(path, earlier, shares, bool))

    def read(self, path: Path, share: int, shares: int, advance: Callable[[int], object]) -> Iterator[Chunk]:
        if has_no_rows(path):
            return
        if format_of(path) != self._format:
            raise mismatch(path, self._first, "format")
        if self._format == "text":
            yield from self._read_text(text_file(path, self._source), share, shares, advance)
            return
        layout, chunks = _BINARY_READERS[self._format](path, self._source, share, shares)
        if self.layout is None:
            self._first, self.layout = path, layout
        same = layout.columns == self.layout.columns and same_names(layout.names, self.layout.names)
        if not same or kinds_of(layout) != kinds_of(self.layout):
            widths = f": it has {layout.columns:,}, and that has {self.layout.columns:,}"
            raise mismatch(path, self._first, "columns", widths * (layout.columns != self.layout.columns))
        advance(path.stat().st_size // shares)
        yield from chunks

    def _read_text(self, file: TextFile, share: int, shares: int, advance: Callable[[int], object]) -> Iterator[Chunk]:
        source, layout, head = self._source, self.layout, file.head()
        assert layout is not None
        if not head.lines:
            return
        parser: Parser
        if layout.format == "libsvm":
            parser, start = LibsvmParser(source.classify, source.supervised, layout.zero_based, self._width), head.start
        else:
            check_header(file, head, layout, self._first)
            parser, start = table_reader(file, head, source, layout)
        totals, blocks = Totals(file, layout, start), file.blocks(start, share, shares, parser.block_bytes)
        blocks = totals.left_out_of(blocks) if layout.format == "table" else blocks
        blocks = (block for block in blocks if not block.data.isspace())
        for chunk, size in in_order(partial(_parsed, file, parser), blocks, self._threads):
            yield chunk
            advance(size)
        self.description, self.totals = self.description or file.description, self.totals or totals.note


def _parsed(file: TextFile, parser: Parser, block: Block) -> tuple[Chunk, int]:
    return parse_block(file, block, parser).releasable(), len(block.data)


def check_header(file: TextFile, head: Head, layout: Layout, first: Path) -> None:
    """`layout` is that of the `first` part."""
    if layout.names and file.path != first:
        names = find_grid(file, head, layout.delimiter, lambda top, below: True).names
        if not same_names(names, layout.names):
            raise mismatch(file.path, first, "header")


def mismatch(path: Path, first: Path, what: str, detail: str = "") -> InputError:
    return InputError(
        f"{path} does not have the {what} of {first}{detail}. "
        "Save all the parts alike, or pick some with a glob in data.path, such as folder/*.csv."
    )


def text_file(path: Path, source: Source) -> TextFile:
    return TextFile(path, source.encoding, SheetChoice(source.sheet))


def _head(path: Path, source: Source) -> Head:
    return text_file(path, source).head()


def _text_layout(file: TextFile, head: Head, source: Source) -> Layout:
    layout = detect_layout(file, head, source)
    if layout.format != "libsvm":
        return replace(layout, sheet=file.sheet.name if file.sheet else None)
    return replace(layout, zero_based=shows_zero_based(head) if source.zero_based is None else source.zero_based)


def parse_block(file: TextFile, block: Block, parser: Parser) -> Chunk:
    try:
        return parser.parse(block.data)
    except LineFault as located:
        raise file.error(block.offset, located.line, str(located)) from None
    except ValueError as error:  # Arrow's errors are among these
        cause = str(error)
    lines = block.data.split(b"\n")
    for number, line in enumerate(lines):
        if line.strip() and (fault := parser.fault(line.decode(errors="replace"))):
            raise file.error(block.offset, number, fault)
    # The parser is stricter than `fault` about something, so let it point out the line itself.
    low, high = 0, len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if _parses(parser, lines[low:middle]) else (low, middle)
    raise file.error(block.offset, low, f"the line cannot be read: {quote(cause, 120)}. Correct it, or remove it.")


def _parses(parser: Parser, lines: list[bytes]) -> bool:
    try:
        if any(map(bytes.strip, lines)):
            parser.parse(b"\n".join([*lines, b""]))
    except ValueError:
        return False
    return True
