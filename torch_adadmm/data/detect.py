"""Infers a file's layout from its first lines."""

import re
from collections import Counter
from dataclasses import replace
from functools import partial

from torch_adadmm.data.cells import as_number
from torch_adadmm.data.decimals import UnclearDecimal, find_decimal
from torch_adadmm.data.grid import Grid, are_row_labels, find_grid
from torch_adadmm.data.header import is_header
from torch_adadmm.data.layout import Layout, choose_categorical, choose_columns, find_column
from torch_adadmm.data.one_hot import are_words
from torch_adadmm.data.source import Source
from torch_adadmm.data.textfile import Head, TextFile
from torch_adadmm.errors import InputError

LINES_FOR_LIBSVM = 200
_UNNAMED = re.compile(r"|Unnamed: 0(\.\d+)?")  # pandas gives the second when it reads the first
# No commas and no second colon, so that a time of day in a table is not taken for a pair.
_PAIR = re.compile(r"(?<!\S)-?\w+:[^\s,;:]*(?!\S)")


def detect_layout(file: TextFile, head: Head, source: Source) -> Layout:
    if source.delimiter is None and is_libsvm(head.lines):
        if source.target not in (None, 0) or source.drop:
            raise InputError(
                f"{file.path} is in LIBSVM format, where each line starts with its target and no column can be "
                "left out. Remove data.target and data.drop."
            )
        if source.weight is not None:
            raise InputError(f"{file.path} is in LIBSVM format, which has no column of weights. Remove data.weight.")
        if source.categorical:
            raise InputError(f"{file.path} is in LIBSVM format, which holds numbers only. Remove data.categorical.")
        return Layout("libsvm")

    grid = find_grid(file, head, source.delimiter, partial(is_header, source=source, file=str(file.path)))
    if grid.columns < 2 and source.supervised:
        raise file.error(
            grid.top,
            0,
            "only one field, but a target and a feature are needed. "
            "Part the fields by commas, semicolons, tabs or spaces, or set data.delimiter.",
        )
    layout = _roles(file, grid, source)
    categorical = choose_categorical(source, str(file.path), layout)
    text = tuple(at for at in layout.feature_positions() if at in categorical or _holds_words(grid.column(at)))
    try:
        decimal, grouped = find_decimal(grid, set(range(grid.columns)).difference(text, layout.dropped), source.decimal)
    except UnclearDecimal as doubt:
        raise InputError(f"{file.path}: {doubt}. Set data.decimal to point or comma.") from None
    layout = replace(layout, text=text, categorical=categorical, missing=source.missing)
    return replace(layout, encoding=source.encoding, decimal=decimal, grouped=grouped)


def _roles(file: TextFile, grid: Grid, source: Source) -> Layout:
    """Leaves out the columns that hold no data, unless the user has a use for them."""
    name, names = str(file.path), grid.names
    target, dropped, weight = choose_columns(source, name, grid.columns, names)
    wanted = {find_column(column, "data.categorical", name, grid.columns, names) for column in source.categorical}
    layout = Layout("table", grid.columns, names, target, dropped, grid.delimiter, weight, title_lines=grid.title_lines)
    spare = []
    for at in layout.feature_positions() if names else ():
        if names and at not in wanted and _UNNAMED.fullmatch(names[at]):
            cells = grid.column(at)
            if any(cells) and not ((at == 0 or names[at]) and are_row_labels(cells)):
                way_out = f"Name it, or leave it out with data.drop=[{at}]."
                raise file.error(grid.top, 0, f"column {at} has no name. {way_out}")
            spare.append(at)
    if not spare:
        return layout
    dropped = choose_columns(replace(source, drop=(*source.drop, *spare)), name, grid.columns, names)[1]
    return replace(layout, dropped=dropped, row_labels=spare[0] == 0 and any(grid.column(0)))


def _holds_words(cells: list[str]) -> bool:
    return are_words(Counter(cells))


def has_pairs(lines: list[str]) -> bool:
    return any(map(_PAIR.search, lines))


def is_libsvm(lines: list[str]) -> bool:
    """Pairs follow the first label, or most labels; a malformed pair is then reported as such."""
    lines = [bare for line in lines[:LINES_FOR_LIBSVM] if (bare := re.sub(r"(^|\s)#.*", "", line)).strip()]
    if not lines:
        return False
    label, *rest = lines[0].split()
    if as_number(label) is not None and rest and all(map(_PAIR.fullmatch, rest)):
        return True
    text = "\n".join(lines)
    after_labels = len(text.split()) - len(lines)
    if after_labels <= 0:
        return all(as_number(line.strip()) is not None for line in lines)
    pairs = sum(len(_PAIR.findall(rest)) for line in lines for rest in line.split(maxsplit=1)[1:])
    labelled = any(not re.search("[,;]", line.split()[0]) for line in lines)  # unlike a table with times of day
    return labelled and 2 * pairs >= after_labels
