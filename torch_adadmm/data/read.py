"""One worker's reading: find the layout, then parse its own blocks."""

from typing import Protocol

from torch_adadmm.data.bundled import read_bundled
from torch_adadmm.data.cells import quote
from torch_adadmm.data.chunk import Chunk
from torch_adadmm.data.detect import detect_layout
from torch_adadmm.data.libsvm import LibsvmParser
from torch_adadmm.data.part import Part
from torch_adadmm.data.source import Source, check_file
from torch_adadmm.data.table import TableParser
from torch_adadmm.data.textfile import Block, TextFile
from torch_adadmm.errors import InputError


class Parser(Protocol):
    """A text format. Good input pays only for `parse`; `fault` may be slow, as it runs only to word an error."""

    @property
    def block_bytes(self) -> int: ...

    def parse(self, data: bytes) -> Chunk:
        """Parses whole lines, not all of them blank. Raises ValueError if any is wrong."""

    def fault(self, line: str) -> str | None:
        """What is wrong with a line and how to put it right, if anything."""


def read_part(source: Source, worker: int, workers: int) -> Part:
    """The rows of one worker, counted from 0. The parts of all workers are disjoint and cover the data."""
    if source.path is None:
        name, layout, chunk = read_bundled(source, worker, workers)
        return Part(name, layout, [chunk])

    check_file(source, worker)
    file = TextFile(source.path_of(worker))
    head = file.head()
    if not head.lines:
        if source.one_file_each:  # the other workers' files may hold the rows
            return Part(str(file.path), None, [])
        raise InputError(f"{file.path} is empty. Set data.path to a file that holds rows.")

    layout = detect_layout(file, head, source)
    parser: Parser = (
        LibsvmParser(source.classify, source.supervised)
        if layout.format == "libsvm"
        else TableParser(layout, source.classify)
    )
    start = head.after_first if layout.names else head.start
    share, shares = (0, 1) if source.one_file_each else (worker, workers)
    chunks = [
        parse_block(file, block, parser).releasable()
        for block in file.blocks(start, share, shares, parser.block_bytes)
        if not block.data.isspace()
    ]
    return Part(str(file.path), layout, chunks)


def parse_block(file: TextFile, block: Block, parser: Parser) -> Chunk:
    try:
        return parser.parse(block.data)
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
