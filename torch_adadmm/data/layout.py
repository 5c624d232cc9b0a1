"""How a file is laid out, and which of its columns play which role."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, takewhile
from typing import Any, cast

from torch_adadmm.data.cells import quote
from torch_adadmm.data.kinds import Kinds
from torch_adadmm.data.roles import MAY_SHARE, ROLES, Role
from torch_adadmm.data.source import Source
from torch_adadmm.errors import InputError

DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "pipes", ",": "commas", " ": "spaces"}
COLUMNS_SHOWN = 5
_READINGS_SHOWN = {"dmy": " (day first)", "mdy": " (month first)", "ymd": " (year first)"}


@dataclass(frozen=True)
class Layout:
    format: str  # "libsvm", "table", "parquet", "npy" or "bundled"; LIBSVM has no columns
    columns: int = 0  # the target and the dropped ones included
    names: tuple[str, ...] | None = None  # None without a header
    target: int | None = 0  # None for data without one
    dropped: tuple[int, ...] = ()
    delimiter: str = ""  # " " stands for any run of blanks
    weight: int | None = None  # the column of row weights
    zero_based: bool = False  # LIBSVM's first column has index 0
    notes: str = ""  # the file's encoding and compression, for the log
    encoding: str | None = None  # if the user stated it
    sheet: str | None = None  # its name, if the table is a workbook's
    decimal: str = "."
    grouped: bool = False  # numbers may have marks between their thousands
    title_lines: int = 0
    row_labels: bool = False  # column 0 was dropped unasked, as it only labels the rows
    inner_labels: tuple[int, ...] = ()  # other columns that were, for the same reason
    text: tuple[int, ...] = ()  # the features that are one-hot encoded
    categorical: tuple[int, ...] = ()  # those of them that data.categorical names
    missing: str = "refuse"
    missing_target: str = "auto"  # "drop" leaves out the rows without a target, whatever `missing` says
    # In rows to predict it may also be "keep", which makes such a target NaN.
    missing_words: str = "auto"  # NA and its like in a text column are a "level" or a "gap"; see `has_na_levels`
    dates: tuple[tuple[int, str], ...] = ()  # numeric columns by position, each with one of dates.READINGS
    amounts: tuple[tuple[int, str], ...] = ()  # likewise, with one of amounts.READINGS; the target may be among either
    # The columns of the other ROLES.
    offset: int | None = None
    exposure: int | None = None
    group: int | None = None
    fold: int | None = None
    more_targets: tuple[int, ...] = ()  # after the first, if there are several
    # No worker sees enough rows to know these, so `agree` adds them.
    levels: tuple[tuple[str, ...], ...] = ()  # of each text column, sorted
    fills: tuple[float, ...] = ()  # with missing="mean", of each numeric feature

    def __post_init__(self) -> None:
        for name in ("levels", "dates", "amounts"):
            object.__setattr__(self, name, tuple(map(tuple, getattr(self, name))))  # a saved model has lists

    @property
    def targets(self) -> tuple[int, ...]:
        return () if self.target is None else (self.target, *self.more_targets)

    def with_targets(self, positions: Sequence[int | None]) -> "Layout":
        """None of them, if any is not there."""
        found = [] if None in positions else cast(Sequence[int], positions)
        return replace(self, target=found[0] if found else None, more_targets=tuple(found[1:]))

    def target_names(self) -> tuple[str, ...]:
        """Only several have any."""
        if len(self.targets) < 2:
            return ()
        return tuple(self.names[at] if self.names else f"y{number}" for number, at in enumerate(self.targets))

    @property
    def has_na_levels(self) -> bool:
        """Whether NA and its like are words in text columns.

        With "auto" they are, except under the settings with which the first release trained on them as gaps.
        """
        if self.missing_words == "auto":
            return self.missing == "refuse" or (self.missing != "drop" and self.missing_target == "drop")
        return self.missing_words == "level"

    def na_is_level(self, position: int) -> bool:
        return position in self.categorical or (
            self.has_na_levels and position not in (*self.targets, self.group, self.fold)
        )

    @property
    def roles(self) -> dict[Role, int]:
        return {role: position for role in ROLES if (position := getattr(self, role.name)) is not None}

    @property
    def shifts(self) -> dict[Role, int]:
        """The roles that new rows need, too."""
        return {role: position for role, position in self.roles.items() if role.shifts}

    def role_at(self, position: int) -> Role | None:
        """Of two, the stricter."""
        return {at: role for role, at in self.roles.items()}.get(position)

    def with_roles(self, roles: Mapping[Role, int]) -> "Layout":
        """These and no others."""
        fields: dict[str, Any] = {role.name: roles.get(role) for role in ROLES}
        return replace(self, **fields)

    def without_splits(self) -> "Layout":
        """Outside cross-validation, a column of groups or folds is one that is left out."""
        kept = {role: at for role, at in self.roles.items() if not role.splits}
        unused = (at for role, at in self.roles.items() if role.splits)
        return replace(self.with_roles(kept), dropped=tuple(sorted({*self.dropped, *unused})))

    def with_kinds(self, kinds: Kinds) -> "Layout":
        return replace(
            self,
            text=kinds.text,
            dates=kinds.dates,
            amounts=kinds.amounts,
            dropped=tuple(sorted({*self.dropped, *kinds.spare})),
            row_labels=0 in kinds.labels,
            inner_labels=tuple(at for at in kinds.labels if at),
            decimal=kinds.decimal,
            grouped=kinds.grouped,
        )

    def feature_positions(self) -> list[int]:
        others = {*self.targets, *self.roles.values(), *self.dropped}
        return [position for position in range(self.columns) if position not in others]

    def needed_positions(self) -> list[int]:
        """Of the columns that a prediction needs."""
        return sorted([*self.feature_positions(), *self.shifts.values()])

    def names_of(self, positions: Iterable[int]) -> list[str]:
        """The header's names, or else x and the position."""
        return list(map(self._name, positions))

    def input_names(self) -> list[str]:
        """Of the columns that the features come from."""
        return self.names_of(self.feature_positions())

    def feature_names(self, width: int) -> list[str]:
        """The numeric columns come first, and then the levels of each text column."""
        if self.format == "libsvm":
            return [f"x{index + (not self.zero_based)}" for index in range(width)]
        text = set(self.text)
        names = [self._name(position) for position in self.feature_positions() if position not in text]
        for position, levels in zip(self.text, self.levels, strict=True):
            names += (f"{self._name(position)}={level}" for level in levels)
        return names

    def column(self, position: int) -> str:
        """A column as a message calls it."""
        return f"column {quote(self.names[position]) if self.names and self.names[position] else position}"

    def subject(self, position: int) -> str:
        """A column with its role, as the subject of a message."""
        role = self.role_at(position)
        name = "target" if position in self.targets else role and role.name
        return self.column(position) + f", the {name}," * bool(name)

    def key(self, position: int) -> str | int:
        """A column as an override names it: by its name where that needs no quotes, else by its position."""
        names = self.names
        if names and re.fullmatch(r"[A-Za-z_]\w*", names[position], re.ASCII) and names.count(names[position]) == 1:
            return position if names[position].lower() in ("true", "false", "null", "nan", "inf") else names[position]
        return position

    def describe(self) -> str:
        notes = f" ({self.notes})" if self.notes else ""
        if self.format == "libsvm":
            return f"LIBSVM format{notes}" + ", with indices from 0" * self.zero_based
        facts = ["no target" if self.target is None else f"the target is {self.column(self.target)}"]
        if len(self.targets) > 1:
            facts = [f"the targets are {_first_few(list(map(self.column, self.targets)))}"]
        if self.format != "bundled":
            facts.insert(0, {"parquet": "Parquet", "npy": "an array"}.get(self.format, self._dialect()) + notes)
        facts += (f"the {role.name}s are {self.column(position)}" for role, position in self.roles.items())
        for position in (0,) * self.row_labels + tuple(self.inner_labels):
            facts.append(f"column {position} only labels the rows and is left out")
        for kind, converted in (("dates or times", self.dates), ("amounts", self.amounts)):
            if converted:
                shown = [self.column(at) + _READINGS_SHOWN.get(reading, "") for at, reading in converted]
                facts.append(f"{kind}: {_first_few(shown)}")
        if self.levels:
            pairs = list(zip(self.text, self.levels, strict=True))
            shown = [f"{self.column(at)} ({len(of):,} level{'s' * (len(of) != 1)})" for at, of in pairs]
            facts.append(f"one-hot: {_first_few(shown)}")
        return "; ".join(facts)

    def _name(self, position: int) -> str:
        return self.names[position] if self.names else f"x{position}"

    def _dialect(self) -> str:
        traits = [delimiter_name(self.delimiter)] * (self.sheet is None)
        traits += ["decimal commas"] * (self.decimal == ",") + ["thousands marks"] * self.grouped
        traits += [f"{self.title_lines} title line{'s' * (self.title_lines != 1)}"] * bool(self.title_lines)
        table = "a table" if self.sheet is None else f"the sheet {quote(self.sheet)}"
        return f"{table} with {', '.join(traits)}{' and ' * bool(traits)}{'a header' if self.names else 'no header'}"


def delimiter_name(delimiter: str) -> str:
    return DELIMITERS.get(delimiter, quote(delimiter))


def folded(name: str) -> str:
    """A name without what often changes from one export to the next: letter case and runs of blanks."""
    return " ".join(name.casefold().split())


def same_names(ours: Sequence[str] | None, theirs: Sequence[str] | None) -> bool:
    """Letter case counts only where it tells two columns apart."""
    if ours is None or theirs is None or tuple(ours) == tuple(theirs):
        return (ours is None) == (theirs is None)
    keys = list(map(folded, ours))
    return keys == list(map(folded, theirs)) and len(set(keys)) == len(set(ours))


def find_column(column: str | int, key: str, file: str, columns: int, names: tuple[str, ...] | None) -> int:
    """The position of the column that the user's `key` names."""
    if isinstance(column, int):
        if -columns <= column < columns:
            return column % columns
        if not names or str(column) not in names:  # such as a year
            raise InputError(f"{file} has no column {column}. Give {key} a position from 0 to {columns - 1}.")
        column = str(column)
    if names is None:
        raise InputError(
            f"{file} is read without a header, so it has no column {quote(column)}. Give {key} a position from 0 to "
            f"{columns - 1}, or set data.header=true if the table starts with its columns' names."
        )
    found = [at for at, name in enumerate(names) if name == column]
    found = found or [at for at, name in enumerate(names) if folded(name) == folded(column)]
    if len(found) > 1:
        raise InputError(f"{file} has several columns {quote(column)}. Give {key} a position, counted from 0.")
    if not found:
        raise InputError(f"{file} has no column {quote(column)}. Give {key} one of {_nearest(column, names)}.")
    return found[0]


def entries_of(column: str | int, names: tuple[str, ...] | None) -> list[int]:
    """The positions of column[0], column[1] and so on, which is what a list's entries are called."""
    if isinstance(column, int) or not names or column in names or f"{column}[0]" not in names:
        return []
    first = names.index(f"{column}[0]")
    return list(takewhile(lambda at: names[at] == f"{column}[{at - first}]", range(first, len(names))))


def choose_categorical(source: Source, file: str, layout: Layout) -> tuple[int, ...]:
    """The positions of the features that data.categorical names."""
    named = {find_column(name, "data.categorical", file, layout.columns, layout.names) for name in source.categorical}
    if others := named.difference(layout.feature_positions()):
        raise InputError(f"{file}: {layout.column(min(others))} is no feature. Take it out of data.categorical.")
    return tuple(sorted(named))


def choose_columns(source: Source, file: str, table: Layout) -> Layout:
    """Gives a table, of which only the columns are known, its target, its roles and what is left out."""

    def find(key: str, column: str | int) -> int:
        return find_column(column, key, file, table.columns, table.names)

    def find_all(key: str, columns: Iterable[str | int]) -> list[int]:
        return [at for column in columns for at in entries_of(column, table.names) or [find(key, column)]]

    targets = find_all("data.target", source.targets or [-1])
    if len(set(targets)) < len(targets):
        raise InputError(f"{file}: data.target names a column twice. Name each once.")
    roles = {role: find(role.key, column) for role, column in source.roles.items()}
    dropped = set(find_all("data.drop", source.drop)).difference(roles.values())
    for role, position in roles.items():
        if position in targets and (source.supervised or source.target is not None):
            raise InputError(
                f"{file}: {role.key} names {table.column(position)}, the target. Choose another with data.target."
            )
    for one, other in combinations(roles, 2):
        if roles[one] == roles[other] and {one, other} != MAY_SHARE:
            raise InputError(f"{file}: {one.key} and {other.key} both name {table.column(roles[one])}. Remove one.")
    if source.supervised and (lost := dropped.intersection(targets)):
        raise InputError(
            f"{file}: data.drop leaves out {table.column(min(lost))}, the target. Choose another with data.target."
        )
    if not source.supervised and source.target is not None:
        dropped.update(targets)
    layout = replace(table.with_targets(targets * source.supervised), dropped=tuple(sorted(dropped))).with_roles(roles)
    if len({*layout.targets, *roles.values(), *dropped}) == table.columns:
        if source.supervised:
            raise InputError(f"{file}: no column is left beside the target. Leave fewer out with data.drop.")
        raise InputError(f"{file}: no column is left. Leave fewer out with data.drop and data.target.")
    return layout if source.cross_validated else layout.without_splits()


def _first_few(columns: list[str]) -> str:
    more = len(columns) - COLUMNS_SHOWN
    return ", ".join(columns[:COLUMNS_SHOWN]) + f" and {more:,} more" * (more > 0)


def _nearest(wanted: str, names: tuple[str, ...], count: int = 12) -> str:
    if len(names) <= count:
        return ", ".join(map(quote, names))
    from difflib import get_close_matches

    return "its names, such as " + ", ".join(map(quote, get_close_matches(wanted, names, count, cutoff=0)))
