"""Infers a file's layout from its first lines."""

import re
from collections import Counter
from dataclasses import replace
from functools import partial

from torch_adadmm.data.cells import as_number
from torch_adadmm.data.formats.grid import Grid, find_grid
from torch_adadmm.data.formats.textfile import Head, TextFile
from torch_adadmm.data.inference.column_kind import CellKind, Evidence
from torch_adadmm.data.inference.decimals import UnclearDecimal, find_decimal
from torch_adadmm.data.inference.header import is_header, wanted_names
from torch_adadmm.data.kinds import Kinds
from torch_adadmm.data.layout import Layout, choose_categorical, choose_columns
from torch_adadmm.data.source import Source
from torch_adadmm.errors import InputError

LINES_FOR_LIBSVM = 200
ROWS_COUNTED = 5
_UNNAMED = re.compile(r"|Unnamed: 0(\.\d+)?")  # pandas gives the second when it reads the first
# No commas and no second colon, so that a time of day in a table is not taken for a pair.
_PAIR = re.compile(r"(?<!\S)-?\w+:[^\s,;:]*(?!\S)")
_LISTED = re.compile(r"(\d++(, ?\d++)*+)?+(\s++\d++:[-+.\deE]++)*+\s*+")


def detect_layout(file: TextFile, head: Head, source: Source) -> Layout:
    """With the kinds that the master has given, or else with those that the first rows suggest."""
    layout, grid = outline(file, head, source)
    if grid is None:
        return layout
    if source.kinds:
        return layout.with_kinds(source.kinds)
    try:
        kinds = guess_kinds(grid, layout, source)
    except UnclearDecimal as doubt:
        raise InputError(f"{file.path}: {doubt}. Set data.decimal to point or comma.") from None
    if unsure := set(unnamed(layout)).difference(kinds.labels):
        raise file.error(grid.top, 0, f"column {min(unsure)} has no name, and only all its rows tell what it holds.")
    if not (layout := layout.with_kinds(kinds)).feature_positions():
        raise InputError(f"{file.path}: no column is left beside the target. Leave fewer out with data.drop.")
    return layout


def outline(file: TextFile, head: Head, source: Source) -> tuple[Layout, Grid | None]:
    """The format and the columns' roles, which do not depend on their kinds. A LIBSVM file has no grid."""
    try:
        return _outline(file, head, source)
    except InputError as error:
        if file.sheet and file.sheet.remark:  # the table may well be on another sheet
            raise InputError(f"{error} {file.sheet.doubt} Choose another with data.sheet.") from None
        raise


def _outline(file: TextFile, head: Head, source: Source) -> tuple[Layout, Grid | None]:
    if source.delimiter is None and not file.sheet and _has_label_lists(head.lines):
        raise InputError(
            f"{file.path} is in LIBSVM format with several labels a line, which is not read. Load it by scikit-learn's "
            "load_svmlight_file(multilabel=True) and MultiLabelBinarizer. Save the rows by scipy.sparse.save_npz, "
            "and the labels by numpy.save for data.target_path."
        )
    if source.delimiter is None and not file.sheet and is_libsvm(head.lines):
        if source.target not in (None, 0) or source.drop:
            raise InputError(
                f"{file.path} is in LIBSVM format, where each line starts with its target and no column can be "
                "left out. Remove data.target and data.drop."
            )
        for role in source.roles:
            raise InputError(
                f"{file.path} is in LIBSVM format, which has no column of {role.name}s. "
                f"Remove {role.key}, or save the data as a table."
            )
        if source.categorical:
            raise InputError(f"{file.path} is in LIBSVM format, which holds numbers only. Remove data.categorical.")
        return Layout("libsvm"), None

    header_rule = partial(is_header, source=source, file=str(file.path))
    grid = find_grid(file, head, source.delimiter, header_rule, wanted_names(source))
    if grid.columns < 2 and source.supervised:
        raise file.error(
            grid.top,
            0,
            "only one field, but a target and a feature are needed. "
            "Part the fields by commas, semicolons, tabs or spaces, or set data.delimiter.",
        )
    name, names = str(file.path), grid.names
    layout = Layout("table", grid.columns, names, delimiter=grid.delimiter, title_lines=grid.title_lines)
    layout = choose_columns(source, name, layout)
    layout = replace(layout, categorical=choose_categorical(source, name, layout), encoding=source.encoding)
    return replace(layout, missing=source.missing, missing_target=source.missing_target), grid


def unnamed(layout: Layout) -> list[int]:
    """The features of a table that its header gives no name, unless the user has a use for them."""
    names = layout.names if layout.format == "table" else None
    features = layout.feature_positions()
    return [at for at in features if names and at not in layout.categorical and _UNNAMED.fullmatch(names[at])]


def counts_up(cells: list[str]) -> bool:
    """Whether a column starts as row numbers do."""
    top = cells[:ROWS_COUNTED]
    numbers = [int(cell) for cell in top if cell.isascii() and cell.isdigit() and len(cell) < 20]
    return bool(top) and len(numbers) == len(top) and numbers == list(range(numbers[0], numbers[0] + len(top)))


def guess_kinds(grid: Grid, layout: Layout, source: Source) -> Kinds:
    """From the first rows. Dates that they leave unclear pass for numbers, and so their first cell is a fault."""
    labels = tuple(at for at in unnamed(layout) if counts_up(grid.column(at)))
    features = set(layout.feature_positions()).difference(labels)
    target = () if source.classify else layout.targets
    undecided = sorted(features.union(target).difference(layout.categorical))
    evidence = {at: Evidence.of_cells(Counter(grid.column(at))) for at in undecided}
    kinds = {at: found.kind for at, found in evidence.items()}

    def columns(kind: CellKind) -> list[int]:
        return [at for at in undecided if kinds[at] == kind]

    # Padded numbers are taken for levels until all their cells are seen, as the first rows may hold each only once.
    text = features.intersection(columns("text") + [at for at in columns("number") if evidence[at].padded])
    text.update(layout.categorical)
    splits = [at for role, at in layout.roles.items() if role.splits]
    converted = columns("date") + columns("amount")
    plain = set(range(grid.columns)).difference(text, layout.dropped, labels, converted, splits)
    decimal, grouped = find_decimal(grid, plain, source.decimal)

    def readings(kind: CellKind) -> tuple[tuple[int, str], ...]:
        return tuple((at, found) for at in columns(kind) if (found := evidence[at].reading(source.date_order, decimal)))

    return Kinds(
        text=tuple(sorted(text)),
        dates=readings("date"),
        amounts=readings("amount"),
        spare=labels,
        labels=labels,
        decimal=decimal,
        grouped=grouped,
    )


def has_pairs(lines: list[str]) -> bool:
    return any(map(_PAIR.search, lines))


def _has_label_lists(lines: list[str]) -> bool:
    """Such as "2,7 1:0.5". A line may have no label, and the Extreme Classification files start with their sizes."""
    rows = [line for line in lines[1:LINES_FOR_LIBSVM] if not line.startswith("#")]
    lists = [row for row in rows if "," in row and ":" in row]
    may_be_table = len({(row.count(","), min(row.count(":"), 2)) for row in rows}) == 1 and rows[0].count(":") < 2
    return bool(lists) and not may_be_table and all(map(_LISTED.fullmatch, rows))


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
    # Unlike a table with times of day, or under a title such as "Saved on: Monday".
    labelled = 2 * sum(not re.search("[,;]", line.split()[0]) for line in lines) >= len(lines)
    return labelled and 2 * pairs >= after_labels
