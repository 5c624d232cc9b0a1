"""Delimited tables of numbers, one row a line."""

import csv
import re

import numpy as np

from torch_adadmm.data.arrow import to_labels, to_numpy
from torch_adadmm.data.cells import as_number, is_finite, is_label, is_missing, quote
from torch_adadmm.data.chunk import Chunk, MalformedBlock, digest_of, require_finite
from torch_adadmm.data.layout import DELIMITERS, Layout
from torch_adadmm.data.source import Source
from torch_adadmm.data.textfile import Head, TextFile


def split_cells(line: str, delimiter: str) -> list[str]:
    """Slow, so only for the first lines and for finding a fault. Raises csv.Error on an unclosed quote."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    # An open quote swallows the line feed, and so shows itself.
    cells = next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
    if cells and cells[-1].endswith("\n"):
        raise csv.Error("a quote is not closed")
    return [cell.strip() for cell in cells]


class TableParser:
    def __init__(self, layout: Layout, classify: bool, features: list[int] | None = None) -> None:
        """`features` are the positions of a trained model's columns, in its order."""
        self.layout = layout
        self.classify = classify
        self.features = features or layout.feature_positions()
        self._may_drop = features is None

    @property
    def block_bytes(self) -> int:
        """Parsing holds several copies of a block. But wide tables feel Arrow's cost per column and block."""
        return min(max(self.layout.columns << 12, 1 << 19), 1 << 23)

    def parse(self, data: bytes) -> Chunk:
        import pyarrow as pa
        from pyarrow import csv as arrow_csv

        lines = self._lines(data)
        text = b"\n".join([*lines, b""])
        target = str(self.layout.target)
        types = dict.fromkeys(map(str, self.features), pa.float64())
        if self.layout.target is not None:
            types[target] = pa.string() if self.classify else pa.float64()
        if self.layout.weight is not None:
            types[str(self.layout.weight)] = pa.float64()
        table = arrow_csv.read_csv(
            pa.py_buffer(text),
            # The other workers have the other cores.
            arrow_csv.ReadOptions(
                column_names=list(map(str, range(self.layout.columns))), block_size=len(text) + 1, use_threads=False
            ),
            arrow_csv.ParseOptions(delimiter=self.layout.delimiter),
            arrow_csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=[]),
        )
        # A quote left open swallows the next line, but on the last line Arrow closes it without a word.
        if table.num_rows != len(lines) or (b'"' in lines[-1] and self.fault(lines[-1].decode(errors="replace"))):
            raise MalformedBlock("a quote runs over the end of a line")
        (batch,) = table.combine_chunks().to_batches()
        features = require_finite(np.asarray(batch.select(range(len(self.features))).to_tensor(row_major=True)))
        weights = None
        if self.layout.weight is not None:
            weights = require_finite(to_numpy(batch[str(self.layout.weight)], np.float64))
            if (weights < 0).any():
                raise MalformedBlock("a weight is negative")
        if self.layout.target is None:
            return Chunk(features, np.zeros(len(lines)), digest_of(lines), weights)
        if self.classify:
            return Chunk(features, to_labels(batch[target]), digest_of(lines), weights)
        return Chunk(features, require_finite(to_numpy(batch[target], np.float64)), digest_of(lines), weights)

    def fault(self, line: str) -> str | None:
        layout = self.layout
        try:
            cells = split_cells(line, layout.delimiter)
        except csv.Error:
            return "a quote is not closed, or the line is broken. Keep each row on one line, with its quotes in pairs."
        if len(cells) != layout.columns:
            return (
                f"{len(cells)} field{'s' * (len(cells) != 1)} where the first line has {layout.columns}. "
                f"Give every line the same number, parted by {DELIMITERS[layout.delimiter]}."
            )
        for position in self.features:
            if not is_finite(cell := cells[position]):
                drop = f"leave the column out with data.drop=[{self._key(position)}]"
                way_out = drop if self._may_drop else "remove the line"
                return f"{layout.column(position)} {_holds(cell)}. Fill it with a finite number, or {way_out}."
        if layout.weight is not None and not (is_finite(cell := cells[layout.weight]) and float(cell) >= 0):
            return f"{layout.column(layout.weight)}, the weight, {_holds(cell)}. Make it a finite number of at least 0."
        if layout.target is not None and not (is_label if self.classify else is_finite)(cell := cells[layout.target]):
            start = f"{layout.column(layout.target)}, the target, {_holds(cell)}."
            if "\ufffd" in cell:
                return f"{start} Save the file in UTF-8."
            if self.classify and cell and is_missing(cell):
                return f"{start} That marks a missing value: fill it, remove the line, or rename the class."
            if not self.classify and not is_missing(cell) and as_number(cell) is None:
                return f"{start} Make it a number, choose another with data.target, or classify with problem=logistic."
            return f"{start} Fill it, or remove the line."
        return None

    def _lines(self, data: bytes) -> list[bytes]:
        """The lines that are not blank, with one delimiter between fields, as Arrow wants them."""
        if self.layout.delimiter != " ":
            return list(filter(bytes.strip, data.split(b"\n")))
        data = data.replace(b"\t", b" ")
        while b"  " in data:
            data = data.replace(b"  ", b" ")
        return list(filter(None, map(bytes.strip, data.split(b"\n"))))

    def _key(self, position: int) -> str | int:
        """The column's name where that can be typed without quotes, else its position."""
        names = self.layout.names
        if names and re.fullmatch(r"[A-Za-z_]\w*", names[position], re.ASCII) and names.count(names[position]) == 1:
            return names[position]
        return position


def _holds(cell: str) -> str:
    return f"holds {quote(cell)}" if cell else "is empty"


def table_reader(file: TextFile, head: Head, source: Source, layout: Layout) -> tuple[TableParser, int]:
    """The parser of a table, and the offset at which its rows start."""
    return TableParser(layout, source.classify), head.after_first if layout.names else head.start
