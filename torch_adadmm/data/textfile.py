"""A plain or compressed text file, dealt out to workers in blocks of whole lines."""

import bz2
import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from torch_adadmm.errors import InputError

SAMPLE_BYTES = 1 << 16
SAMPLE_LINES = 200
_CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x1f]")


@dataclass(frozen=True)
class Block:
    data: bytes  # whole lines, each ended by a bare line feed
    offset: int  # where they start in the decompressed file

    @classmethod
    def of(cls, data: bytes, offset: int) -> "Block":
        if not data.endswith(b"\n"):
            data += b"\n"
        return cls(data.replace(b"\r\n", b"\n") if b"\r" in data else data, offset)


@dataclass(frozen=True)
class Head:
    """The first lines that are not blank. Every worker sees the same ones, so all infer the same layout."""

    lines: list[str]
    start: int  # the offset of the first of them
    after_first: int  # the offset at which the rows start if it is a header


class TextFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as stream:
            magic = stream.read(10)
        self.compression: str | None = None
        if magic.startswith(b"\x1f\x8b"):
            self.compression = "gzip"
        elif re.match(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", magic):
            self.compression = "bzip2"

    def head(self) -> Head:
        with self._open() as stream:
            sample = stream.read(SAMPLE_BYTES)
            if _CONTROL_BYTE.search(sample):
                raise InputError(f"{self.path} is not UTF-8 text. Save the data as CSV or in LIBSVM format, in UTF-8.")
            if b"\n" not in sample and b"\r" in sample.strip():
                raise InputError(f"{self.path} ends its lines with CR alone. Save it with LF or CRLF line ends.")
            start = stream.seek(len(codecs.BOM_UTF8) if sample.startswith(codecs.BOM_UTF8) else 0)
            while (line := stream.readline()).isspace():
                start += len(line)
            rest = stream.read(SAMPLE_BYTES) + stream.readline()
        try:
            first = [line.decode().rstrip("\r\n")] if line else []
        except UnicodeDecodeError:
            raise self.error(start, 0, "this is not UTF-8 text. Save the file in UTF-8.") from None
        others = [other.decode(errors="replace").rstrip("\r") for other in rest.split(b"\n") if other.strip()]
        return Head(first + others[:SAMPLE_LINES], start, start + len(line))

    def blocks(self, start: int, worker: int, workers: int, size: int) -> Iterator[Block]:
        """This worker's share of the lines from offset `start` on, about `size` bytes at a time."""
        with self._open() as stream:
            if self.compression is None:
                yield from _contiguous_share(stream, start, worker, workers, size)
            else:
                yield from _striped_share(stream, start, worker, workers, size)

    def error(self, offset: int, lines_after: int, message: str) -> InputError:
        """An error some lines after an offset. Lines are counted only now: a worker does not know where it started."""
        line = 1 + lines_after
        with self._open() as stream:
            while offset > 0 and (data := stream.read(min(offset, 1 << 20))):
                line += data.count(b"\n")
                offset -= len(data)
        return InputError(f"{self.path}, line {line}: {message}")

    @contextmanager
    def _open(self) -> Iterator[io.BufferedIOBase]:
        try:
            with self.path.open("rb") as raw:
                if self.compression is None:
                    yield raw
                else:
                    with gzip.GzipFile(fileobj=raw) if self.compression == "gzip" else bz2.BZ2File(raw) as stream:
                        yield stream
        except (OSError, EOFError, zlib.error) as error:
            cause = f"is a damaged {self.compression} archive" if self.compression else "cannot be read"
            raise InputError(f"{self.path} {cause} ({error}). Copy or download it again.") from None


def _contiguous_share(stream: io.BufferedIOBase, start: int, worker: int, workers: int, size: int) -> Iterator[Block]:
    """The lines that begin in this worker's equal range of bytes."""
    length = stream.seek(0, io.SEEK_END) - start
    # Rounding up leaves the first line to worker 0, however few the bytes.
    begin, end = (start + (length * share + workers - 1) // workers for share in (worker, worker + 1))
    if begin > start:
        stream.seek(begin - 1)
        stream.readline()
    else:
        stream.seek(begin)
    while (offset := stream.tell()) < end and (data := _whole_lines(stream, min(size, end - offset))):
        yield Block.of(data, offset)


def _striped_share(stream: io.BufferedIOBase, start: int, worker: int, workers: int, size: int) -> Iterator[Block]:
    """An equal share of every stripe, because an archive tells neither its length nor where its middle is."""
    offset = stream.seek(start)
    while stripe := _whole_lines(stream, size):
        for block in _contiguous_share(io.BytesIO(stripe), 0, worker, workers, len(stripe)):
            yield Block(block.data, offset + block.offset)
        offset += len(stripe)
        worker = (worker - 1) % workers  # or, with few lines a stripe, the same workers would always go without


def _whole_lines(stream: io.BufferedIOBase, size: int) -> bytes:
    data = stream.read(size)
    return data if data.endswith(b"\n") else data + stream.readline()
