"""Leaves a row of totals out of a table's training rows."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from torch_adadmm.data.cells import local_number
from torch_adadmm.data.encoding import amounts
from torch_adadmm.data.formats.records import records, split_cells
from torch_adadmm.data.formats.textfile import Block, TextFile
from torch_adadmm.data.layout import Layout

NOTE = "a row of totals left out"
LEAST_ROWS = 5  # with fewer, a row may be the sum of the others by chance
FIRST_ROWS, MOST_COLUMNS = 50, 30  # about so many are looked at
BLOCK_BYTES = 1 << 18


class Totals:
    """A row that the workbook declares so, or a file's last row if it holds the sums of the rows above it."""

    def __init__(self, file: TextFile, layout: Layout, start: int) -> None:
        """The rows begin at the offset `start`."""
        self._file, self._layout, self._start = file, layout, start
        self.note = ""

    def left_out_of(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Of one worker's blocks. Only their very last row can be the file's."""
        last = None
        for block in (self._without_declared(block) for block in blocks):
            if not block.data.isspace():
                yield from [last] if last else []
                last = block
        if last:
            above, mark, line = last.data.rstrip(b" \t\n" + self._layout.delimiter.encode()).rpartition(b"\n")
            if self._holds_sums(line):
                self.note, last = NOTE, replace(last, data=above + mark + b"\n")
            yield last

    def _without_declared(self, block: Block) -> Block:
        if not (self._file.sheet and self._file.sheet.totals):
            return block
        first, lines = self._file.line_at(block.offset), block.data.split(b"\n")
        for row in self._file.sheet.totals.intersection(range(first, first + len(lines) - 1)):
            self.note, lines[row - first] = NOTE, b""
        return replace(block, data=b"\n".join(lines))

    def _holds_sums(self, line: bytes) -> bool:
        """Only a row with half its numbers well beyond those of the first rows is worth a pass over the file."""
        cells = split_cells(line.decode(errors="replace"), self._layout.delimiter)
        columns = list(islice((at for at, cell in enumerate(cells) if self._number(cell)), MOST_COLUMNS))
        own = self._numbers([cells], columns)[0]
        top = self._numbers(next(self._rows(FIRST_ROWS * (len(line) + 1)), [])[:-1], columns)
        if not (columns and len(top)) or (np.abs(own) > 2 * np.abs(top).max(0)).mean() < 0.5:
            return False
        (sums, sizes, terms), last = np.zeros((3, len(columns))), cells[:0]
        for rows in self._rows(BLOCK_BYTES):
            numbers, last = self._numbers(rows, columns), rows[-1]
            sums, sizes, terms = sums + numbers.sum(0), sizes + np.abs(numbers).sum(0), terms + (numbers != 0).sum(0)
            if (np.abs(sums) > np.maximum(3 * np.abs(own), 0.99 * sizes)).mean() > 0.5:  # they only grow from here
                return False
        # The sums include the row itself. The other rows may have been rounded after it was worked out.
        summed = (np.abs(sums - 2 * own) <= 1e-4 * np.abs(own) + 1e-12 * sizes) & (terms > LEAST_ROWS)
        is_last = list(filter(None, last)) == list(filter(None, cells))
        return bool(is_last and summed.mean() >= 0.5 and summed.sum() >= min(2, len(columns)))

    def _numbers(self, rows: list[list[str]], columns: list[int]) -> np.ndarray:
        found = [[self._number(row[at]) if at < len(row) else 0.0 for at in columns] for row in rows]
        return np.reshape(found, (len(rows), len(columns)))

    def _rows(self, size: int) -> Iterator[list[list[str]]]:
        for block in self._file.blocks(self._start, 0, 1, size):
            found = records(block.data.decode(errors="replace"), self._layout.delimiter)
            if rows := [record.cells for record in found if record.cells and any(record.cells)]:
                yield rows

    def _number(self, cell: str) -> float:
        """0 for a cell that holds no number and no amount."""
        mark = self._layout.decimal or "."
        if (value := local_number(cell, mark, grouped=True)) is None and (sign := amounts.split(cell)[0]):
            value = amounts.number(cell, sign + mark)
        return value if value and abs(value) < 1e290 else 0.0
