"""Finds the grid in a table's first lines: what parts the cells, and where the title ends and the rows begin."""

import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import islice

from torch_adadmm.data.cells import is_name, looks_numeric, quote
from torch_adadmm.data.formats.records import TextRecord, records, split_cells
from torch_adadmm.data.formats.sheet import SHEET_DELIMITER
from torch_adadmm.data.formats.textfile import Head, TextFile
from torch_adadmm.data.layout import DELIMITERS, delimiter_name, folded
from torch_adadmm.errors import InputError

ROWS_FOR_DELIMITER = 100
SAMPLE_ROWS = 2000
MOST_TITLE_LINES = 40
_NO_BREAK = "\xa0"
_VALUE = r'(?:[+-]?(?:\d++[.,]?\d*+|[.,]\d++)(?:[eE][+-]?\d++)?|"[^"]*+"|\?|NA)'
_SEVERAL = re.compile(rf"{_VALUE}(?: ++{_VALUE})++")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}( \d{3})+([.,]\d*)?")

Row = list[str]
HeaderRule = Callable[[Row, list[Row]], bool]  # is this row a header, above those?


@dataclass(frozen=True)
class Grid:
    delimiter: str
    columns: int
    padding: int  # the empty cells that end every line
    names: tuple[str, ...] | None
    rows: list[Row]  # a sample, without the lines that do not fit
    title_lines: int
    top: int  # the offset of the header, or without one of the first row
    start: int  # the offset of the first row

    def column(self, position: int) -> Row:
        return [row[position] for row in self.rows]


def find_grid(
    file: TextFile, head: Head, delimiter: str | None, is_header: HeaderRule, wanted: Collection[str] = ()
) -> Grid:
    """`wanted` are names that the user expects in the header."""
    text = "\n".join(head.lines)
    delimiter = SHEET_DELIMITER if file.sheet else delimiter or _find_delimiter(text)
    sample = [row for row in islice(records(text, delimiter), SAMPLE_ROWS) if row.cells is None or any(row.cells)]
    if not sample:
        raise InputError(f"{file.path} holds only empty rows. Name a file that holds data.")
    width = _usual_width(sample)[0]
    at = _title_length(sample, width)
    first, below = _uncommented(sample[at], delimiter), [row.cells for row in sample[at + 1 :] if row.cells]
    top = head.offsets[sample[at].line]
    if not first:
        raise file.error(top, 0, "the line cannot be split into fields. Check its quotes.")

    rows = [row for row in below if len(row) == width]
    if rows and len(first) == width - 1 and any(row[-1] for row in rows) and are_row_labels([row[0] for row in rows]):
        # R writes no header cell above its row names.
        first = ["", *first] if _holds_names(first) else first
    if len(first) != width and any(first[width:] if len(first) > width else (row[-1] for row in rows)):
        width, rows = len(first), [row for row in below if len(row) == len(first)]  # the parser reports the others
    columns = max(map(_filled_width, [first, *rows]))
    first, rows = (first + [""] * columns)[:columns], [row[:columns] for row in rows]

    header = is_header(first, rows)
    if not header and (named := _naming(sample[:at], wanted)) and not _header_delimiter(named[0], first):
        line, name = named
        raise file.error(
            head.offsets[line.line],
            0,
            f"this line names {quote(name)}, but is no header of {width} fields, parted by {delimiter_name(delimiter)} "
            f"like the rows below. Give it a name for each field{', with plain blanks' * (_NO_BREAK in line.text)}.",
        )
    if not header and (unsure := [row for row in sample[:at] if not _is_remark(row)]):
        raise file.error(
            head.offsets[unsure[0].line],
            0,
            f"this is no row of {width} fields, parted by {delimiter_name(delimiter)}, and no header follows it. "
            "Correct it, remove it, or start it with # if it is a title.",
        )
    if not header and at and (other := _header_delimiter(sample[at - 1], first)):
        raise file.error(
            head.offsets[sample[at - 1].line],
            0,
            f"these names are parted by {delimiter_name(other)}, but the rows below by {delimiter_name(delimiter)}. "
            "Part them alike, or start the line with # if it is a title.",
        )
    start = head.offsets[sample[at].line + 1 + sample[at].text.count("\n")] if header else top
    names = tuple(" ".join(name.split("\n")) for name in first) if header else None
    return Grid(delimiter, columns, width - columns, names, rows if header else [first, *rows], at, top, start)


def are_row_labels(cells: Row) -> bool:
    """Row numbers, also of a sample or of joined tables, or names or dates of which each occurs once."""
    distinct = len(set(cells))
    if all(cell.isascii() and cell.isdigit() and len(cell) < 20 for cell in cells):
        counted = all(int(cell) == int(cells[0]) + row for row, cell in enumerate(cells[:5]))
        return counted or distinct == len(cells) > 2 or distinct > max(10, len(cells) / 2)
    return distinct == len(cells) and not any(re.fullmatch(r"[\d+-]*[.,]?\d*([eE][+-]?\d+)?", cell) for cell in cells)


def _find_delimiter(text: str) -> str:
    """The one that gives most lines the same number of cells. Commas come late, as names and numbers hold them too."""
    fits = {}
    for delimiter in DELIMITERS:
        if delimiter in text:
            sample = list(islice(records(text, delimiter), ROWS_FOR_DELIMITER))
            width, share = _usual_width(sample)
            fits[delimiter] = share if width > 1 else 0
    spaces = fits.pop(" ", 0)
    best = max(fits, key=fits.__getitem__, default=" ")
    if fits.get(best, 0) < 0.5:
        return " " if spaces or not fits.get(best) else best
    if best == "\t" and spaces >= fits[best] and _mixes_blanks_with_tabs(text):
        return " "
    return " " if best == "," and spaces >= fits[best] and _has_decimal_commas(text) else best


def _mixes_blanks_with_tabs(text: str) -> bool:
    """Blanks part cells too. If tabs alone do, a cell may be empty or hold blanks, so this needs evidence."""
    by_tabs, by_blanks = (list(islice(records(text, mark), ROWS_FOR_DELIMITER)) for mark in "\t ")
    narrow, wide = _usual_width(by_tabs)[0], _usual_width(by_blanks)[0]
    if wide < narrow:
        return False
    fitting = [row for row in by_tabs if len(row.cells or ()) == narrow]
    header = None if any(map(looks_numeric, fitting[0].cells or [])) else fitting[0]
    if header and len(split_cells(header.text, " ")) != wide:
        return False
    if 2 * sum(any(map(_holds_several, row.text.split("\t"))) for row in fitting) > len(fitting):
        return True
    # A line that fits only if blanks part it counts too, unless it stands above a header, and so is a title.
    top = header.line if header else -1
    short = {row.line for row in by_tabs if len(row.cells or ()) < narrow and not row.text.startswith("#")}
    return any(row.line > top and row.line in short and len(row.cells or ()) == wide for row in by_blanks)


def _holds_several(field: str) -> bool:
    """Numbers or quoted texts with blanks between them. But "1 234" is one number."""
    return bool(_SEVERAL.fullmatch(field.strip())) and not _THOUSANDS.fullmatch(field.strip())


def _has_decimal_commas(text: str) -> bool:
    last = [row.text for row in islice(records(text, " "), ROWS_FOR_DELIMITER)][-2:]
    cells = [cell for row in last for cell in re.sub(r'"[^"]*"', "q", row).split() if "," in cell]
    return 2 * sum(bool(re.fullmatch(r"[+-]?\d*,\d+([eE][+-]?\d+)?", cell)) for cell in cells) >= len(cells)


def _usual_width(sample: list[TextRecord]) -> tuple[int, float]:
    """The commonest number of cells, the larger of a tie, and the share of the lines that have it."""
    rows = [row for row in sample if not row.text.startswith("#")] or sample
    counts = Counter(len(row.cells) for row in rows if row.cells)
    width = max(counts, key=lambda width: (counts[width], width), default=0)
    fitting = counts[width] + (width > 2 and counts[width - 1] == 1)  # R's header is one cell short
    return width, fitting / max(len(rows), 1)


def _title_length(sample: list[TextRecord], width: int) -> int:
    def fits(row: TextRecord) -> bool:
        cells = row.cells or []
        filled = sum(map(bool, cells))
        # A spreadsheet pads its title with empty cells.
        return width - 1 <= len(cells) and len(cells) - (cells[:1] == ["#"]) <= width and 2 * filled > width

    for at, row in enumerate(sample[: min(MOST_TITLE_LINES, len(sample) - 1)]):
        cells, following = row.cells or [], sample[at + 1].cells or []
        if row.text.startswith("#") and (not fits(row) or sample[at + 1].text.startswith("#")):
            continue
        # A title may have as many words as the table has columns. Then names follow it, and numbers follow those.
        further = sample[at + 2].cells if at + 2 < len(sample) else None
        wordy = " " in row.text.strip() and cells == row.text.split()
        if wordy and _all_names(following) and further and not any(map(is_name, further[1:] or further)):
            continue
        # Beside text columns fewer numbers follow, which is enough if the title is not as wide as the table.
        typed = further and any(map(looks_numeric, further)) and all(map(is_name, following))
        if wordy and typed and len(cells) != len(following) == width:
            continue
        if fits(row) or not _holds_names(cells[:1]):
            return at
        if len(cells) >= width and not _is_remark(row) and not _holds_names(following):
            return at
    return len(sample) - 1 if len(sample) <= MOST_TITLE_LINES else MOST_TITLE_LINES


def _naming(titles: list[TextRecord], wanted: Collection[str]) -> tuple[TextRecord, str] | None:
    """The last of the lines that holds a wanted name as a word, and that name."""
    pairs = ((row, name) for row in reversed(titles) for name in sorted(wanted))
    return next(((row, name) for row, name in pairs if re.search(rf"\b{re.escape(name)}\b", folded(row.text))), None)


def _header_delimiter(title: TextRecord, first: Row) -> str | None:
    """The mark by which a supposed title has a name for each cell of the row below it. Any title has blanks."""
    for mark in DELIMITERS:
        cells = split_cells(title.text, mark)
        if mark != " " and not title.text.startswith("#") and len(cells) == len(first) and _all_names(cells):
            return mark
    return None


def _uncommented(row: TextRecord, delimiter: str) -> Row:
    """NumPy starts its header with "# "."""
    if not row.cells or not row.text.startswith("# "):
        return row.cells or []
    return row.cells[1:] if delimiter == " " else [row.cells[0][1:].strip(), *row.cells[1:]]


def _is_remark(row: TextRecord) -> bool:
    return row.text.startswith("#") or len(row.cells or ()) == 1


def _all_names(cells: Row) -> bool:
    return len(cells) > 1 and all(map(is_name, cells[1:]))


def _holds_names(cells: Row) -> bool:
    return sum(map(is_name, cells)) > sum(map(looks_numeric, cells))


def _filled_width(row: Row) -> int:
    return next((at for at in range(len(row), 0, -1) if row[at - 1]), 0)
