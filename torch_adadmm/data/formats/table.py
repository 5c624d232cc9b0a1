"""Delimited tables. Arrow parses a tidy block; any other is read cell by cell, which also finds what is wrong."""

from torch_adadmm.data.cells import MISSING_SPELLINGS
from torch_adadmm.data.chunk import Chunk, LineFault, MalformedBlock, digest_of
from torch_adadmm.data.encoding.columns import Columns
from torch_adadmm.data.formats.grid import find_grid
from torch_adadmm.data.formats.lines import single_spaced
from torch_adadmm.data.formats.records import TextRecord, records, split_cells
from torch_adadmm.data.formats.textfile import Head, TextFile
from torch_adadmm.data.layout import Layout, delimiter_name
from torch_adadmm.data.source import Source


def table_reader(
    file: TextFile, head: Head, source: Source, layout: Layout, rules: Columns | None = None
) -> tuple["TableParser", int]:
    """The parser of a table, and the offset at which its rows start. `layout` may be that of another part."""
    grid = find_grid(file, head, layout.delimiter, lambda first, below: layout.names is not None)
    padding = max(grid.columns + grid.padding - layout.columns, 0)
    return TableParser(layout, source.classify, padding=padding, rules=rules), grid.start


class TableParser:
    def __init__(
        self,
        layout: Layout,
        classify: bool,
        features: list[int] | None = None,
        padding: int = 0,
        rules: Columns | None = None,
    ) -> None:
        """`features` are the positions of a trained model's columns, in its order. `padding` is the grid's."""
        self.layout = layout
        self._columns = rules or Columns(layout, classify, features)
        self._fields = layout.columns + padding

    @property
    def block_bytes(self) -> int:
        """Parsing holds several copies of a block. But wide tables feel Arrow's cost per column and block."""
        return min(max(self.layout.columns << 12, 1 << 19), 1 << 23)

    def parse(self, data: bytes) -> Chunk:
        lines = list(filter(bytes.strip, data.split(b"\n")))
        digest = digest_of(lines)
        try:
            return self._parse_tidy(data, lines, digest)
        except LineFault:
            raise
        except ValueError:  # Arrow's errors are among these
            return self._parse_cells(data.decode(errors="replace"), digest)

    def fault(self, line: str) -> str | None:
        try:
            self._parse_cells(line, 0)
        except LineFault as fault:
            return str(fault)
        return None

    def _parse_tidy(self, data: bytes, lines: list[bytes], digest: int) -> Chunk:
        import pyarrow as pa
        from pyarrow import csv

        layout, quoted = self.layout, b'"' in data
        if layout.delimiter == " ":
            data = single_spaced(lines)
        types = dict.fromkeys(map(str, self._columns.numeric), pa.float64())
        types |= dict.fromkeys(map(str, [*self._columns.textual, *self._columns.converted]), pa.string())
        types |= dict.fromkeys(map(str, range(layout.columns, self._fields)), pa.null())
        gapless = (layout.missing, layout.missing_target, self._fields) == ("refuse", "auto", layout.columns)
        table = csv.read_csv(
            pa.py_buffer(data),
            # The other workers have the other cores.
            csv.ReadOptions(
                column_names=list(map(str, range(self._fields))), block_size=len(data) + 1, use_threads=False
            ),
            csv.ParseOptions(delimiter=layout.delimiter),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=[] if gapless else MISSING_SPELLINGS,
                decimal_point=layout.decimal,
            ),
        )
        # A quote left open swallows the next line, but on the last line Arrow closes it without a word.
        if table.num_rows != len(lines) or (quoted and not split_cells(lines[-1].decode(), layout.delimiter)):
            raise MalformedBlock("a quote runs over the end of a line")
        (batch,) = table.combine_chunks().to_batches()
        return self._columns.from_arrow(batch, digest)

    def _parse_cells(self, text: str, digest: int) -> Chunk:
        rows: list[tuple[int, list[str]]] = []
        for record in records(text, self.layout.delimiter):
            if record.cells is not None and not any(record.cells):
                continue
            if problem := self._misfit(record):
                self._columns.from_cells(rows, digest)  # an earlier line may be at fault too
                raise LineFault(record.line, problem)
            rows.append((record.line, record.cells or []))
        return self._columns.from_cells(rows, digest)

    def _misfit(self, record: TextRecord) -> str | None:
        layout, cells = self.layout, record.cells
        first, *others = record.text.split("\n")
        # Two stray quotes would make one row of all the rows between them.
        swallows = others and all(
            len(split_cells(line, layout.delimiter)) == self._fields for line in (first.replace('"', ""), others[-1])
        )
        if cells is None or (swallows and layout.delimiter != " "):
            return "a quote is not closed. Keep the quotes of each cell in pairs."
        if len(cells) < layout.columns or len(cells) > self._fields or any(cells[layout.columns :]):
            return (
                f"{len(cells)} field{'s' * (len(cells) != 1)} where the first line has {layout.columns}. "
                f"Give every line the same number, parted by {delimiter_name(layout.delimiter)}, or set data.delimiter."
            )
        return None
