"""How a file is laid out, and which of its columns play which role."""

from dataclasses import dataclass

from torch_adadmm.data.cells import quote
from torch_adadmm.data.source import Source
from torch_adadmm.errors import InputError

DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", " ": "spaces"}


@dataclass(frozen=True)
class Layout:
    format: str  # "libsvm", "table" or "bundled"; LIBSVM uses no other field
    columns: int = 0  # the target and the dropped ones included
    names: tuple[str, ...] | None = None  # None without a header
    target: int | None = 0  # None for data without one
    dropped: tuple[int, ...] = ()
    delimiter: str = ""  # " " stands for any run of blanks
    weight: int | None = None  # the column of row weights
    zero_based: bool = False  # LIBSVM's first column has index 0
    notes: str = ""  # the file's encoding and compression, for the log

    def feature_positions(self) -> list[int]:
        others = {self.target, self.weight, *self.dropped}
        return [position for position in range(self.columns) if position not in others]

    def feature_names(self, width: int) -> list[str]:
        """The header's names, or else x and the number by which the file knows the column."""
        if self.format == "libsvm":
            return [f"x{index}" for index in range(1 - self.zero_based, width + 1 - self.zero_based)]
        return [self.names[position] if self.names else f"x{position}" for position in self.feature_positions()]

    def column(self, position: int) -> str:
        """A column as a message calls it."""
        return f"column {quote(self.names[position]) if self.names and self.names[position] else position}"

    def describe(self) -> str:
        if self.format == "libsvm":
            return "LIBSVM format"
        target = "no target" if self.target is None else f"the target is {self.column(self.target)}"
        if self.format == "bundled":
            return target
        header = "a header" if self.names else "no header"
        weights = "" if self.weight is None else f"; the weights are {self.column(self.weight)}"
        return f"a table with {DELIMITERS[self.delimiter]} and {header}; {target}{weights}"


def choose_columns(
    source: Source, file: str, columns: int, names: tuple[str, ...] | None
) -> tuple[int | None, tuple[int, ...], int | None]:
    """The positions of the target, of the dropped columns and of the weights."""

    def find(key: str, column: str | int) -> int:
        if isinstance(column, int):
            if -columns <= column < columns:
                return column % columns
            raise InputError(f"{file} has no column {column}. Give {key} a position from 0 to {columns - 1}.")
        if names is None:
            raise InputError(
                f"{file} has no header, so no column {quote(column)}. Give {key} a position from 0 to {columns - 1}."
            )
        if names.count(column) > 1:
            raise InputError(f"{file} has several columns {quote(column)}. Give {key} a position, counted from 0.")
        if column not in names:
            raise InputError(f"{file} has no column {quote(column)}. Give {key} one of {_nearest(column, names)}.")
        return names.index(column)

    target = find("data.target", -1 if source.target is None else source.target)
    weight = None if source.weight is None else find("data.weight", source.weight)
    dropped = tuple(sorted({at for column in source.drop if (at := find("data.drop", column)) != weight}))
    remaining = columns - (weight is not None)
    if weight == target and (source.supervised or source.target is not None):
        column = quote(names[target]) if names else target
        raise InputError(f"{file}: data.weight names column {column}, the target. Choose another with data.target.")
    if not source.supervised:
        if source.target is not None:
            dropped = tuple(sorted({target, *dropped}))
        if len(dropped) == remaining:
            raise InputError(f"{file}: no column is left. Leave fewer out with data.drop and data.target.")
        return None, dropped, weight
    if target in dropped:
        column = quote(names[target]) if names else target
        raise InputError(f"{file}: data.drop leaves out column {column}, the target. Choose another with data.target.")
    if len(dropped) + 1 == remaining:
        raise InputError(f"{file}: no column is left beside the target. Leave fewer out with data.drop.")
    return target, dropped, weight


def _nearest(wanted: str, names: tuple[str, ...], count: int = 12) -> str:
    if len(names) <= count:
        return ", ".join(map(quote, names))
    from difflib import get_close_matches

    return "its names, such as " + ", ".join(map(quote, get_close_matches(wanted, names, count, cutoff=0)))
