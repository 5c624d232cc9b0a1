"""Where a stream of text may be cut: at the end of a line, and outside quotes."""

import io
import re

from torch_adadmm.data.limits import MAX_LINE_BYTES, MAX_QUOTED_BYTES

_LINE_END = re.compile(rb"[\r\n]")
_ODD_QUOTES = re.compile(rb'"(?<!"")(?:"")*+(?!")')  # quotes in pairs neither open nor close a cell
_QUOTE_IN_CELL = re.compile(rb'"(?<=[^ \n"]")')
_BESIDE_CELL = b",;\t |\r\n"


class LongLine(Exception):
    """A line is longer than MAX_LINE_BYTES."""


def with_line_feeds(data: bytes) -> bytes:
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def single_spaced(lines: list[bytes]) -> bytes:
    """One blank for each run of blanks and tabs outside quotes. Raises ValueError unless the quotes enclose cells."""
    pieces = b"\n".join([*map(bytes.strip, lines), b""]).split(b'"')
    outside = b'"'.join(pieces[::2]).replace(b"\t", b" ")
    if len(pieces) % 2 == 0 or _QUOTE_IN_CELL.search(outside):
        raise ValueError("a quote opens no cell, or is not closed")
    while b"  " in outside:
        outside = outside.replace(b"  ", b" ")
    pieces[::2] = outside.split(b'"')
    return b'"'.join(pieces)


def rest_of_row(stream: io.BufferedReader, before: bytes) -> bytes:
    """Reads on to the next place to cut. `before` is what precedes, of which MAX_QUOTED_BYTES are enough."""
    before = before[-MAX_QUOTED_BYTES:]
    pieces = [rest_of_line(stream, before[-1:])]
    quoted = _quoted_bytes((before + pieces[0])[-MAX_QUOTED_BYTES:], 0)
    while 0 < quoted <= MAX_QUOTED_BYTES and (line := rest_of_line(stream, b"")):
        pieces.append(line)
        quoted = _quoted_bytes(line, quoted)
    return b"".join(pieces)


def rest_of_line(stream: io.BufferedReader, last: bytes) -> bytes:
    """Reads through the next LF, CR or CRLF. `last` is the byte that was read last, which may be part of it."""
    line = bytearray()
    while last not in (b"\n", b"\r") and (ahead := stream.peek()):
        end = _LINE_END.search(ahead)
        line += stream.read(end.end() if end else len(ahead))
        last = bytes(line[-1:])
        if len(line) > MAX_LINE_BYTES:
            raise LongLine
    if last == b"\r" and stream.peek().startswith(b"\n"):
        line += stream.read(1)
    return bytes(line)


def _quoted_bytes(text: bytes, before: int) -> int:
    """For how many bytes a quote has been open at the end of the text, given that count at its start.

    A worker starts in the middle of a file, and cannot count the quotes above. But a quote that follows a letter
    opens no cell, and one between a delimiter and a letter closes none, so the last of those decides it.
    """
    if b'"' not in text:
        return before and before + len(text)
    backwards, inside = text[::-1], bool(before)
    latest, flips = 0, 0
    for quotes in _ODD_QUOTES.finditer(backwards):
        start, end = quotes.span()
        latest = latest or end
        if backwards[end : end + 1] not in _BESIDE_CELL:
            inside = False
            break
        if backwards[max(start - 1, 0) : start] not in _BESIDE_CELL:
            inside = True
            break
        flips += 1
    return (latest or before + len(text)) if inside != bool(flips % 2) else 0
