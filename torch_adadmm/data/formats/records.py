"""Splits text into rows of cells. Slow, so only for a file's first lines and for blocks that Arrow turns down."""

import re
from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class TextRecord:
    line: int  # where it starts, from 0
    text: str  # several lines, if a quoted cell holds a line break
    cells: list[str] | None  # without their quotes and outer blanks; None if a quote is not closed


def records(text: str, delimiter: str) -> Iterator[TextRecord]:
    """Leaves out blank lines. The delimiter " " stands for any run of blanks."""
    start = line = 0
    while start < len(text):
        end = _line_end(text, start)
        cells: list[str] | None
        if '"' in (row := text[start:end]):
            cells, end = _quoted(text, start, delimiter)
            row = text[start:end]
        elif delimiter == " ":
            cells = [cell for cell in row.replace("\t", " ").split(" ") if cell]
        else:
            cells = list(map(str.strip, row.split(delimiter)))
        if row.strip():
            yield TextRecord(line, row, cells)
        start, line = end + 1, line + 1 + row.count("\n")


def split_cells(line: str, delimiter: str) -> list[str]:
    """The cells of one line, or none if a quote is not closed."""
    return next((record.cells or [] for record in records(line, delimiter)), [])


def _line_end(text: str, start: int) -> int:
    end = text.find("\n", start)
    return len(text) if end < 0 else end


def _quoted(text: str, start: int, delimiter: str) -> tuple[list[str] | None, int]:
    """The cells of the row that begins at `start`, and where it ends. Only a quote that starts a cell opens one."""
    aligned = delimiter == " "
    stops, blanks = (" \t", "[ \t]*+") if aligned else (re.escape(delimiter), " *+")
    pattern = re.compile(rf'{blanks}(?:"((?:[^"]++|"")*+)"|(?!"))([^{stops}\n]*+){blanks}')
    cells, at = [], start
    while match := pattern.match(text, at):
        cells.append(((match[1] or "").replace('""', '"') + match[2]).strip())
        at = match.end()
        if at == len(text) or text[at] == "\n":
            return cells, at
        at += not aligned
    return None, _line_end(text, start)
