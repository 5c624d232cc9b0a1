"""A text file, dealt out to workers in blocks of whole rows, as UTF-8 with line feeds however it was saved.

A workbook's sheet is such a file too.
An offset counts bytes as they are stored, after any decompression. It is no position in the data of a block.
"""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

from torch_adadmm.data.cells import quote
from torch_adadmm.data.formats.charset import (
    UTF_8,
    WINDOWS,
    Transcoded,
    encoding_name,
    find_encoding,
    guess_lines,
    keeps_ascii,
)
from torch_adadmm.data.formats.compression import compression_of, unpacked
from torch_adadmm.data.formats.lines import LongLine, rest_of_line, rest_of_row, with_line_feeds
from torch_adadmm.data.formats.sniff import is_workbook
from torch_adadmm.data.formats.workbook import SheetChoice, read_sheet
from torch_adadmm.data.limits import MAX_LINE_BYTES, MAX_QUOTED_BYTES
from torch_adadmm.errors import InputError

SAMPLE_BYTES = 1 << 20
SAMPLE_LINES = 20_000
_CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_DOS_END = b"\x1a"


@dataclass(frozen=True)
class Block:
    data: bytes  # whole lines, each ended by a bare line feed
    offset: int  # where they start in the file


@dataclass(frozen=True)
class Head:
    """The first lines that are not blank. Every worker sees the same ones, so all infer the same layout."""

    lines: list[str]
    offsets: list[int]  # at which each of them starts, and last that at which they end

    @property
    def start(self) -> int:
        return self.offsets[0]

    @property
    def after_first(self) -> int:
        return self.offsets[1]


class TextFile:
    def __init__(self, path: Path, encoding: str | None = None, sheet: SheetChoice | None = None) -> None:
        self.sheet = read_sheet(path, sheet or SheetChoice()) if is_workbook(path) else None
        self.path, self.compression = path, None if self.sheet else compression_of(path)
        with self._stored() as stream:
            self._encoding, self._mark = find_encoding(stream.read(SAMPLE_BYTES), UTF_8 if self.sheet else encoding)
        self._met = self._encoding  # also one that shows only after the sample
        self.seekable = self.compression is None and keeps_ascii(self._encoding)

    @property
    def description(self) -> str:
        if self.sheet:
            return self.sheet.remark
        return ", ".join(filter(None, [self._met and encoding_name(self._met), self.compression]))

    def head(self) -> Head:
        with self._open(0) as stream:
            start = 0
            while (sample := stream.read(SAMPLE_BYTES)).isspace():
                start += len(sample)
                if start > MAX_LINE_BYTES:
                    raise InputError(f"{self.path} starts with over {MAX_LINE_BYTES >> 20} MB of blanks. Remove them.")
            if control := _CONTROL_BYTE.findall(sample, 0, 1 << 16):
                if 100 * len(control) < min(len(sample), 1 << 16):  # one byte in ten is, in most binary files
                    message = f"it holds the control character {quote(control[0].decode())}. Remove it."
                    raise self.error(start + sample.index(control[0]), 0, message)
                raise InputError(
                    f"{self.path} is not text, nor a binary format that is known. "
                    "Save the data as CSV, LIBSVM, Parquet, .npy or .npz, or give its data.encoding."
                )
            with self._short_lines(start, sample):
                sample += rest_of_row(stream, sample)
                if len(sample.strip().splitlines()) == 1:  # one line alone does not show whether it is a header
                    sample += rest_of_line(stream, b"")
        lines: list[bytes] = []
        offsets, offset = [], start
        for line in sample.splitlines(keepends=True):
            if line.strip(b" \t\r\n\f\v" + _DOS_END):
                if len(lines) == SAMPLE_LINES:
                    break
                lines.append(line.rstrip(b"\r\n"))
                offsets.append(offset)
            offset += len(line)
        if not all(map(bytes.isascii, lines)):
            lines = [self._block(line, at).data[:-1] for line, at in zip(lines, offsets, strict=True)]
        return Head([line.decode() for line in lines], [*offsets, offset])

    def blocks(self, start: int, worker: int, workers: int, size: int) -> Iterator[Block]:
        """This worker's share of the lines from offset `start` on, about `size` bytes at a time."""
        for data, offset in (self._contiguous if self.seekable else self._striped)(start, worker, workers, size):
            yield self._block(data, offset)

    def error(self, offset: int, lines_after: int, message: str) -> InputError:
        """An error some lines after an offset. Lines are counted only now: a worker does not know where it started."""
        return InputError(f"{self.place(self.line_at(offset) + lines_after)}: {message}")

    def place(self, line: int) -> str:
        return f"{self.path}, sheet {quote(self.sheet.name)}, row {line}" if self.sheet else f"{self.path}, line {line}"

    def line_at(self, offset: int) -> int:
        with self.line_numbers() as line_at:
            return line_at(offset)

    @contextmanager
    def line_numbers(self) -> Iterator[Callable[[int], int]]:
        """A `line_at` for offsets that ascend, which reads the file only once for them all."""
        line, last, position = 1, b"", 0

        def line_at(offset: int) -> int:
            nonlocal line, last, position
            while position < offset and (data := stream.read(min(offset - position, 1 << 20))):
                line += with_line_feeds(data).count(b"\n") - (last + data[:1] == b"\r\n")
                position, last = position + len(data), data[-1:]
            return line

        with self._open(0) as stream:
            yield line_at

    def _contiguous(self, start: int, worker: int, workers: int, size: int) -> Iterator[tuple[bytes, int]]:
        """The rows that begin in this worker's equal range of bytes."""
        with self._open(0) as stream:
            first, length = self._mark + start, stream.seek(0, io.SEEK_END)
            begin, end = (self._cut(stream, first, length, share, workers) for share in (worker, worker + 1))
            position = begin
            while position < end:
                # Finding the end first saves copying the block to add the rest of its last row.
                stop = min(end, self._row_end(stream, position, min(position + size, end)))
                if stop == position:  # the file has been cut short meanwhile
                    break
                stream.seek(position)
                yield stream.read(stop - position), position - self._mark
                position = stop

    def _cut(self, stream: io.BufferedReader, first: int, length: int, share: int, shares: int) -> int:
        # Rounding up leaves the first line to worker 0, however few the bytes.
        return self._row_end(stream, first, first + ((length - first) * share + shares - 1) // shares)

    def _row_end(self, stream: io.BufferedReader, first: int, position: int) -> int:
        """The first place to cut from `position` on. A row starts at `first`."""
        if position <= first:
            return first
        behind = stream.seek(max(first, position - MAX_QUOTED_BYTES))
        before = stream.read(position - behind)
        with self._short_lines(behind - self._mark, before):
            rest_of_row(stream, before)
        return stream.tell()

    def _striped(self, start: int, worker: int, workers: int, size: int) -> Iterator[tuple[bytes, int]]:
        """An equal share of every stripe, because an archive tells neither its length nor where its middle is."""
        offset = start
        with self._open(start) as stream:
            while stripe := stream.read(size):
                with self._short_lines(offset, stripe):
                    stripe += rest_of_row(stream, stripe)
                reader: io.BufferedReader = io.BufferedReader(io.BytesIO(stripe))
                begin, end = (self._cut(reader, 0, len(stripe), share, workers) for share in (worker, worker + 1))
                if begin < end:
                    yield stripe[begin:end], offset + begin
                offset += len(stripe)
                worker = (worker - 1) % workers  # or, with few lines a stripe, the same workers would always go without

    def _block(self, data: bytes, offset: int) -> Block:
        data = with_line_feeds(data.removesuffix(_DOS_END))
        if not data.endswith(b"\n"):
            data += b"\n"
        return Block(data if data.isascii() else self._as_utf8(data, offset), offset)

    def _as_utf8(self, data: bytes, offset: int) -> bytes:
        encoding = self._encoding if self._encoding and keeps_ascii(self._encoding) else UTF_8
        try:
            try:
                text = data.decode(encoding)
                self._met = self._met or UTF_8
            except UnicodeDecodeError:
                if self._encoding:
                    raise
                self._met = WINDOWS
                text = guess_lines(data).decode()
        except UnicodeDecodeError as error:
            raise self.error(
                offset,
                error.object.count(b"\n", 0, error.start),
                f"this is not {encoding_name(self._met or UTF_8)} text. Set data.encoding, or save the file in UTF-8.",
            ) from None
        return text.replace("\ufeff", "").encode()  # files that were joined keep their marks

    @contextmanager
    def _short_lines(self, offset: int, before: bytes) -> Iterator[None]:
        try:
            yield
        except LongLine:
            message = f"the line is longer than the limit of {MAX_LINE_BYTES >> 20} MB. Put each row on its own line."
            raise self.error(offset, with_line_feeds(before).count(b"\n"), message) from None

    def _stored(self) -> AbstractContextManager[io.BufferedReader]:
        return io.BufferedReader(io.BytesIO(self.sheet.text)) if self.sheet else unpacked(self.path, self.compression)

    @contextmanager
    def _open(self, offset: int) -> Iterator[io.BufferedReader]:
        with self._stored() as stream:
            stream.read(self._mark)
            if self._encoding and not keeps_ascii(self._encoding):
                stream = io.BufferedReader(Transcoded(stream, self._encoding))
            while offset > 0 and (skipped := stream.read(min(offset, 1 << 20))):
                offset -= len(skipped)
            yield stream
