"""Finds a model's columns in a file that it was not trained on."""

import csv
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

from torch_adadmm.data.cells import quote
from torch_adadmm.data.detect import find_delimiter, first_cells, has_pairs, is_libsvm, is_name
from torch_adadmm.data.layout import Layout
from torch_adadmm.data.table import split_cells
from torch_adadmm.data.textfile import Head, TextFile
from torch_adadmm.errors import InputError

NAMES_SHOWN = 5


def match_layout(file: TextFile, head: Head, trained: Layout, features: list[str]) -> tuple[Layout, list[int]]:
    """The file's layout and, for a table, the position of each of the model's features."""
    if is_libsvm(head.lines) and has_pairs(head.lines):
        if trained.format != "libsvm":
            raise InputError(
                f"{file.path} is in LIBSVM format, but the model was trained on a table. Give it a table too."
            )
        return Layout("libsvm"), []

    delimiter = "," if _is_lone_name(head.lines[0], features) else find_delimiter(head.lines)
    first = first_cells(file, head, delimiter)
    table = Layout("table", len(first), None, None, (), delimiter)
    if trained.format == "libsvm" and len(first) == 1 and first != features:
        return Layout("libsvm"), []  # rows that hold a label only
    if set(features) <= set(first) or any(map(is_name, set(features) & set(first))):
        return _by_name(str(file.path), replace(table, names=tuple(first)), trained, features)

    placed = _by_position(table, trained, len(features))
    cells = [first[position] for position in placed[1]] if placed else first
    if 2 * sum(map(is_name, cells)) > len(cells):
        if trained.names or not placed:
            return _by_name(str(file.path), replace(table, names=tuple(first)), trained, features)
        return replace(placed[0], names=tuple(first)), placed[1]  # a header is no use to a model without names
    if not placed:
        whole = f", or the {trained.columns} of the training file" if trained.columns > len(features) else ""
        raise InputError(
            f"{file.path} has no header, and {len(first)} column{'s' * (len(first) != 1)}. "
            f"Give it the {len(features)} that the model uses{whole}, or a header that names them."
        )
    return placed


def match_names(wanted: Sequence[str], found: Sequence[str], holder: str) -> list[int]:
    """Where each wanted name is among those found. Columns that share a name are taken in their order."""
    places = defaultdict(list)
    for position, name in enumerate(found):
        places[name].append(position)
    if missing := [name for name in wanted if name not in places]:
        names = ", ".join(map(quote, missing[:NAMES_SHOWN]))
        more = f" and {len(missing) - NAMES_SHOWN:,} more" * (len(missing) > NAMES_SHOWN)
        column, it = ("column", "it") if len(missing) == 1 else ("columns", "them")
        raise InputError(f"{holder} lacks the {column} {names}{more}, which the model was trained on. Add {it}.")
    for name, count in Counter(wanted).items():
        if len(places[name]) != count:
            raise InputError(
                f"{holder} has the column {quote(name)} {len(places[name])} times, but the model has {count}. "
                "Give it the columns of the training data."
            )
    return [places[name].pop(0) for name in wanted]


def _by_name(file: str, table: Layout, trained: Layout, features: list[str]) -> tuple[Layout, list[int]]:
    names = table.names or ()
    if names == trained.names:
        return replace(table, target=trained.target, weight=trained.weight), trained.feature_positions()
    positions = match_names(features, names, file)

    def find(position: int | None) -> int | None:
        if position is None or not trained.names or names.count(name := trained.names[position]) != 1:
            return None
        return None if name in features else names.index(name)

    return replace(table, target=find(trained.target), weight=find(trained.weight)), positions


def _by_position(table: Layout, trained: Layout, width: int) -> tuple[Layout, list[int]] | None:
    """The features alone, all the training file's columns, or those without the target."""
    if table.columns == width:
        return table, list(range(width))
    if table.columns == trained.columns:
        return replace(table, target=trained.target, weight=trained.weight), trained.feature_positions()
    if table.columns == trained.columns - 1 and trained.target is not None:
        return table, [position - (position > trained.target) for position in trained.feature_positions()]
    return None


def _is_lone_name(line: str, features: list[str]) -> bool:
    """A table of one column shows no delimiter, and the blanks in its name must not be taken for one."""
    try:
        return len(features) == 1 and split_cells(line, ",") == features
    except csv.Error:
        return False
