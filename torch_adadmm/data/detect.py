"""Infers a file's layout from its first lines."""

import csv
import re

from torch_adadmm.data.cells import as_number, is_missing
from torch_adadmm.data.layout import Layout, choose_columns
from torch_adadmm.data.source import Source
from torch_adadmm.data.table import split_cells
from torch_adadmm.data.textfile import Head, TextFile
from torch_adadmm.errors import InputError

# No commas and no second colon, so that a time of day in a table is not taken for a pair.
_PAIR = re.compile(r"(?<!\S)-?\w+:[^\s,;:]*(?!\S)")


def detect_layout(file: TextFile, head: Head, source: Source) -> Layout:
    if is_libsvm(head.lines):
        if source.target not in (None, 0) or source.drop:
            raise InputError(
                f"{file.path} is in LIBSVM format, where each line starts with its target and no column can be "
                "left out. Remove data.target and data.drop."
            )
        if source.weight is not None:
            raise InputError(f"{file.path} is in LIBSVM format, which has no column of weights. Remove data.weight.")
        return Layout("libsvm")

    delimiter = find_delimiter(head.lines)
    first = first_cells(file, head, delimiter)
    if len(first) < 2 and source.supervised:
        raise file.error(
            head.start,
            0,
            "only one field, but a target and a feature are needed. "
            "Start the file with its header or its first row, parted by commas, semicolons, tabs or spaces.",
        )
    names = tuple(first) if _is_header(first, _rows_below(head, delimiter, len(first)), source) else None
    target, dropped, weight = choose_columns(source, str(file.path), len(first), names)
    layout = Layout("table", len(first), names, target, dropped, delimiter, weight)
    for position in layout.feature_positions():
        # Most often these are row numbers, which would pass for a feature in silence.
        if names and not names[position]:
            raise file.error(
                head.start, 0, f"column {position} has no name. Name it, or leave it out with data.drop=[{position}]."
            )
    return layout


def first_cells(file: TextFile, head: Head, delimiter: str) -> list[str]:
    try:
        return split_cells(head.lines[0], delimiter)
    except csv.Error:
        raise file.error(head.start, 0, "the line cannot be split into fields. Check its quotes.") from None


def has_pairs(lines: list[str]) -> bool:
    return any(map(_PAIR.search, lines))


def is_libsvm(lines: list[str]) -> bool:
    """Pairs follow the first label, or most labels; a malformed pair is then reported as such."""
    label, *rest = lines[0].split() or [""]
    if as_number(label) is not None and rest and all(map(_PAIR.fullmatch, rest)):
        return True
    text = "\n".join(lines)
    after_labels = len(text.split()) - len(lines)
    if after_labels <= 0:
        return all(as_number(line.strip()) is not None for line in lines)
    return 2 * len(_PAIR.findall(text)) >= after_labels


def find_delimiter(lines: list[str]) -> str:
    bare = [re.sub(r'"[^"]*"', "q", line).strip() for line in lines[:2]]
    # Commas come last because they also turn up inside the names and the numbers of other tables.
    in_first = [delimiter for delimiter in "\t;," if delimiter in bare[0]]
    in_both = [delimiter for delimiter in in_first if delimiter in bare[-1]]
    # A tab in the first line alone only lines up the header of a table with spaces.
    return (in_both or [delimiter for delimiter in in_first if delimiter != "\t"] or [" "])[0]


def _rows_below(head: Head, delimiter: str, columns: int) -> list[list[str]]:
    rows = []
    for line in head.lines[1:]:
        try:
            rows.append(split_cells(line, delimiter))
        except csv.Error:
            continue  # the worker that owns the line reports it
    return [row for row in rows if len(row) == columns]


def _is_header(first: list[str], below: list[list[str]], source: Source) -> bool:
    """Leans towards "no": a header read as a row is refused aloud, but a row read as a header is lost in silence."""
    columns = len(first)
    last = -1 if source.supervised else None
    chosen = (last if source.target is None else source.target, *source.drop)
    if source.weight is not None:
        chosen += (source.weight,)
    if any(column in first for column in chosen):
        return True
    # pandas numbers the columns of a bare array. Above whole numbers the same line may well be a row.
    if _counts_from_zero(first) and any("." in cell for row in below for cell in row):
        return True
    positions = [column % columns if isinstance(column, int) else None for column in chosen]
    features = [cell for position, cell in enumerate(first) if position not in positions]
    named = [is_name(cell) for cell in features]
    target = positions[0]
    if target is None or not source.supervised:
        return 2 * sum(named) > len(named)
    if named and all(named):
        return True
    labels = [row[target] for row in below]
    if not is_name(first[target]) or first[target] in labels:
        return False
    if any(named) or not source.classify:
        return True
    numbers_below = bool(labels) and all(as_number(label) is not None for label in labels)
    return numbers_below or _counts_from_zero(features)


def _counts_from_zero(cells: list[str]) -> bool:
    return len(cells) > 2 and cells == [str(position) for position in range(len(cells))]


def is_name(cell: str) -> bool:
    return as_number(cell.replace(",", ".")) is None and not is_missing(cell) and cell.lower() not in ("-", "none")
