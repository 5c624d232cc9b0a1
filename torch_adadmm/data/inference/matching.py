"""Finds a model's columns in a file that it was not trained on."""

from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

from torch_adadmm.data.cells import is_name, quote
from torch_adadmm.data.formats.grid import Grid, Row, find_grid
from torch_adadmm.data.formats.records import split_cells
from torch_adadmm.data.formats.textfile import Head, TextFile
from torch_adadmm.data.inference.decimals import UnclearDecimal, find_decimal
from torch_adadmm.data.layout import Layout, folded, same_names
from torch_adadmm.errors import InputError

NAMES_SHOWN = 5

Match = tuple[Layout, list[int]]  # a file's layout, and the position in it of each column that the model takes


def match_table(file: TextFile, head: Head, trained: Layout, inputs: list[str]) -> tuple[Grid, Match]:
    """`inputs` name the columns that the model needs, as they were before any one-hot encoding."""
    # A table of one column shows no delimiter, and the blanks in its name must not be taken for one.
    lone = len(inputs) == 1 and same_names(split_cells(head.lines[0], ","), inputs)
    rare = trained.delimiter not in "\t;, " and trained.delimiter in head.lines[-1]
    delimiter = "," if lone else trained.delimiter if rare else None
    grid = find_grid(file, head, delimiter, lambda first, below: _is_header(first, trained, inputs))
    table = Layout("table", grid.columns, grid.names, None, (), grid.delimiter)
    layout, positions = match_columns(str(file.path), table, trained, inputs)
    numeric = {*layout.targets, *layout.roles.values(), *positions}.difference(layout.text, dict(layout.dates))
    used = [position for position in numeric if position is not None]
    # Where the numbers leave it open, a file that is parted like the training file was most likely saved like it.
    alike = grid.delimiter == trained.delimiter
    try:
        decimal, grouped = find_decimal(grid, used, None, trained.decimal if alike else None)
    except UnclearDecimal as doubt:
        raise InputError(f"{file.path}: {doubt}. Save the file as the training data was saved.") from None
    grouped |= alike and trained.grouped and decimal == trained.decimal
    return grid, (replace(layout, decimal=decimal, grouped=grouped), positions)


def match_columns(file: str, table: Layout, trained: Layout, inputs: list[str]) -> Match:
    placed = _by_position(table, trained, len(inputs))
    # A header is no use to a model without names, unless it has the x0, x1, ... that the model goes by.
    if table.names and (trained.names or not placed or set(inputs) & set(table.names)):
        placed = _by_name(file, table, trained, inputs)
    if not placed:
        whole = f", or the {trained.columns} of the training file" if trained.columns > len(inputs) else ""
        shifts = "".join(
            f" Column {at} of the training file was the {role.name}." for role, at in trained.shifts.items()
        )
        raise InputError(
            f"{file} has no header, and {table.columns} column{'s' * (table.columns != 1)}. "
            f"Give it the {len(inputs)} that the model uses{whole}, or a header that names them.{shifts}"
        )
    layout, positions = placed
    moved = dict(zip(trained.needed_positions(), positions, strict=False))
    roles = {role: moved[at] for role, at in trained.roles.items() if at in moved}
    layout, positions = layout.with_roles(layout.roles | roles), [at for at in positions if at not in roles.values()]
    text, categorical = (tuple(moved[at] for at in among) for among in (trained.text, trained.categorical))
    for theirs, ours in (*zip(trained.targets, layout.targets, strict=False), (trained.weight, layout.weight)):
        if theirs is not None and ours is not None:
            moved[theirs] = ours
    dates, amounts = (
        tuple((moved[at], reading) for at, reading in among if at in moved)
        for among in (trained.dates, trained.amounts)
    )
    return replace(layout, text=text, categorical=categorical, dates=dates, amounts=amounts), positions


def _require_shifts(trained: Layout, found: Sequence[str], holder: str) -> None:
    """Refuses names that lack the model's offset or exposure."""
    for role, position in trained.shifts.items():
        if folded(name := trained.names_of([position])[0]) not in map(folded, found):
            raise InputError(
                f"{holder} lacks the column {quote(name)}, which holds the model's {role.name}. "
                f"Add it; with {role.neutral} on every row it has no effect."
            )


def match_names(wanted: Sequence[str], found: Sequence[str], holder: str) -> list[int]:
    """Where each wanted name is among those found. Columns that share a name are taken in their order.

    A name that is not there may be there in another letter case.
    """
    if not set(wanted) <= set(found):
        exact, spelling = set(wanted), {folded(name): name for name in set(wanted).difference(found)}
        found = [name if name in exact else spelling.get(folded(name), name) for name in found]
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


def _by_name(file: str, table: Layout, trained: Layout, inputs: list[str]) -> Match:
    names = table.names or ()
    if same_names(names, trained.names):
        return replace(table.with_targets(trained.targets), weight=trained.weight), trained.needed_positions()
    _require_shifts(trained, names, file)
    positions = match_names(inputs, names, file)
    spare = defaultdict(list)
    for at in sorted(set(range(len(names))).difference(positions)):
        spare[folded(names[at])].append(at)

    def find(position: int | None) -> int | None:
        if position is None or not trained.names:
            return None
        name = trained.names[position]
        found = [at for at in spare[folded(name)] if names[at] == name] or spare[folded(name)]
        return found[0] if len(found) == 1 else None

    return replace(table.with_targets(list(map(find, trained.targets))), weight=find(trained.weight)), positions


def _by_position(table: Layout, trained: Layout, width: int) -> Match | None:
    """The needed columns alone, all the training file's columns, or those without the target."""
    if table.columns == width:
        return table, list(range(width))
    if table.columns == trained.columns:
        return replace(table.with_targets(trained.targets), weight=trained.weight), trained.needed_positions()
    if table.columns == trained.columns - len(targets := sorted(trained.targets)):
        return table, [position - bisect(targets, position) for position in trained.needed_positions()]
    return None


def _is_header(first: Row, trained: Layout, inputs: list[str]) -> bool:
    keys, wanted = set(map(folded, first)), set(map(folded, inputs))
    known = {folded(level) for levels in trained.levels for level in levels}
    if wanted <= keys or any(map(is_name, (wanted & keys) - known)):
        return True
    placed = _by_position(Layout("table", len(first)), trained, len(inputs))
    if placed:
        text = {at for at, position in enumerate(trained.needed_positions()) if position in trained.text}
        first = [first[position] for at, position in enumerate(placed[1]) if at not in text]
    return 2 * sum(map(is_name, first)) > len(first)
