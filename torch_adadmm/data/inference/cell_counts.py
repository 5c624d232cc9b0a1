"""Counts a column's cells by what they hold. The counts of blocks and of workers add up, in any order."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING

import numpy as np

from torch_adadmm.data.cells import is_missing, local_number, looks_numeric
from torch_adadmm.data.encoding import amounts, dates, one_hot
from torch_adadmm.data.encoding.arrow import to_numpy
from torch_adadmm.data.inference.distinct import LISTED, Distinct
from torch_adadmm.data.layout import Layout

if TYPE_CHECKING:
    import pyarrow as pa

UNKNOWN_MARK = ""  # in place of a decimal mark: only whole numbers count as numbers
_PLAIN = {
    mark: rf"^-?[0-9]{{1,99}}{fraction}$"
    for mark, fraction in ((UNKNOWN_MARK, ""), (".", r"(\.[0-9]*)?([eE][-+]?[0-9]{1,2})?"), (",", "(,[0-9]*)?"))
}
_ALL_READINGS = tuple(sorted(dates.READINGS))
_DIGIT = re.compile(r"\d")


@dataclass(frozen=True, order=True)
class Spot:
    file: int  # its number among the files
    line: int
    name: str  # such as "train.csv, line 12"
    cell: str


Locate = Callable[[int, str], Spot]  # from a row of the block, and its cell


@dataclass(frozen=True)
class Group:
    """The cells of one sort."""

    cells: int = 0
    first: Spot | None = None
    distinct: Distinct = field(default_factory=Distinct)

    def __add__(self, other: Group) -> Group:
        if not (self.cells and other.cells):
            return self if self.cells else other
        return Group(self.cells + other.cells, first_of([self, other]), self.distinct + other.distinct)

    @property
    def different(self) -> int:
        return self.distinct.size(self.cells)


def first_of(groups: Iterable[Group]) -> Spot | None:
    return min((group.first for group in groups if group.first), default=None)


@dataclass(frozen=True)
class ColumnCounts:
    # Every cell is in one of these five.
    blank: Group = field(default_factory=Group)
    absent: Group = field(default_factory=Group)  # NA and its like
    numbers: Group = field(default_factory=Group)  # finite ones
    dressed: Group = field(default_factory=Group)  # what only looks numeric, such as inf, $5 and 2024-01-02
    words: Group = field(default_factory=Group)
    # Every cell of the last two is in one of these four, too.
    dates: Group = field(default_factory=Group)
    amounts: Group = field(default_factory=Group)
    unsigned: Group = field(default_factory=Group)  # what would do among amounts, such as 1,200 and (5)
    others: Group = field(default_factory=Group)
    negative: Group = field(default_factory=Group)  # among the numbers
    zero: Group = field(default_factory=Group)  # likewise
    date_readings: tuple[str, ...] = _ALL_READINGS  # that fit all of `dates`
    amount_readings: tuple[str, ...] = ()  # that fit all of `amounts` and `unsigned`, if there are any
    low: float = math.inf
    high: float = -math.inf
    whole: bool = True
    padded: bool = False  # some number has a leading zero
    spaces: int = 0  # the breaks between words, in all cells
    unread: str = ""  # a Parquet type that has no text

    def __add__(self, other: ColumnCounts) -> ColumnCounts:
        names = [one.name for one in fields(self) if isinstance(getattr(self, one.name), Group)]
        priced = [set(side.amount_readings) for side in (self, other) if side.amounts.cells or side.unsigned.cells]
        return ColumnCounts(
            **{name: getattr(self, name) + getattr(other, name) for name in names},
            date_readings=tuple(reading for reading in self.date_readings if reading in other.date_readings),
            amount_readings=tuple(sorted(set.intersection(*priced))) if priced else (),
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            whole=self.whole and other.whole,
            padded=self.padded or other.padded,
            spaces=self.spaces + other.spaces,
            unread=max(self.unread, other.unread),
        )

    @property
    def filled(self) -> int:
        return self.numbers.cells + self.dressed.cells + self.words.cells


@dataclass(frozen=True)
class CellCounts:
    """What one worker has found in its share."""

    name: str  # the file, for messages
    layout: Layout | None  # with the columns' roles but not their kinds; None for an empty file
    rows: int = 0
    columns: tuple[tuple[int, ColumnCounts], ...] = ()  # by position
    counting: tuple[int, ...] = ()  # the unnamed columns whose first cells count up


def count_numbers(numbers: np.ndarray, locate: Callable[[int], Spot]) -> ColumnCounts:
    """Of cells that are all finite numbers."""
    if not len(numbers):
        return ColumnCounts()
    values, counts = np.unique(numbers, return_counts=True)

    def among(rows: np.ndarray) -> Group:
        return Group(int(rows.sum()), locate(int(rows.argmax()))) if rows.any() else Group()

    return ColumnCounts(
        numbers=Group(len(numbers), locate(0), Distinct.of_numbers(values, counts)),
        negative=among(numbers < 0),
        zero=among(numbers == 0),
        low=float(values[0]),
        high=float(values[-1]),
        whole=bool((values == np.floor(values)).all()),
    )


def count_cells(strings: pa.Array, decimal: str, grouped: bool, locate: Locate) -> ColumnCounts:
    """Arrow converts the plain numbers. Of the other cells, Python sees each different one once."""
    from pyarrow import compute

    plain = compute.match_substring_regex(strings, _PLAIN[decimal])
    is_number = to_numpy(plain.cast("uint8"), np.uint8).astype(np.bool_)
    digits = strings if is_number.all() else strings.filter(plain)
    if decimal == ",":
        digits = compute.replace_substring(digits, ",", ".")
    numbers = np.full(len(strings), np.nan)
    numbers[is_number] = to_numpy(digits.cast("float64"), np.float64)

    column = ColumnCounts()
    if len(rest := np.flatnonzero(~is_number)):
        encoded = strings.filter(compute.invert(plain)).dictionary_encode()
        cells, codes = [cell.strip() for cell in encoded.dictionary.to_pylist()], to_numpy(encoded.indices, np.int32)
        values = np.array([_number(cell, decimal, grouped) for cell in cells])
        numbers[rest] = values[codes]
        _, firsts, counts = np.unique(codes, return_index=True, return_counts=True)
        left = np.flatnonzero(np.isnan(values))
        column = _count_rest([cells[at] for at in left], counts[left], rest[firsts[left]], locate)
    rows = np.flatnonzero(~np.isnan(numbers))
    padded = bool(compute.any(compute.match_substring_regex(strings, r"^\s*0[0-9]+\s*$")).as_py())
    return replace(column, padded=padded) + count_numbers(
        numbers[rows], lambda at: locate(int(rows[at]), strings[int(rows[at])].as_py().strip())
    )


def count_labels(labels: Sequence[str], counts: np.ndarray) -> ColumnCounts:
    """Of words that have no line to be found by."""
    return _count_rest(labels, counts, np.zeros(len(labels), np.int64), lambda _, cell: Spot(0, 0, "", cell))


def _number(cell: str, decimal: str, grouped: bool) -> float:
    if decimal == UNKNOWN_MARK and not cell.lstrip("+-").isdigit():
        return math.nan
    number = local_number(cell, decimal or ".", grouped)
    return number if number is not None and math.isfinite(number) else math.nan


def _count_rest(cells: Sequence[str], counts: np.ndarray, rows: np.ndarray, locate: Locate) -> ColumnCounts:
    """Of cells that are no numbers, each with how often it occurs and its first row, in the order of those."""
    sorts: dict[str, list[int]] = {}
    fitting = dates.READINGS
    priced: frozenset[str] | None = None
    for at, cell in enumerate(cells):
        if is_missing(cell):
            sorts.setdefault("absent" if cell else "blank", []).append(at)
            continue
        numeric = looks_numeric(cell)
        sorts.setdefault("dressed" if numeric else "words", []).append(at)
        if _DIGIT.search(cell) and (readings := dates.readings([cell])):
            sort, fitting = "dates", fitting & readings
        elif ((sign := amounts.split(cell)[0]) or numeric) and (readings := amounts.readings([cell])):
            sort, priced = "amounts" if sign else "unsigned", readings if priced is None else priced & readings
        else:
            sort = "others"
        sorts.setdefault(sort, []).append(at)

    column = ColumnCounts(
        date_readings=tuple(sorted(fitting)),
        amount_readings=tuple(sorted(priced or ())),
        spaces=int(counts @ np.array([max(len(cell.split()) - 1, 0) for cell in cells], np.int64)),
    )
    for sort, members in sorts.items():
        group = Group(int(counts[members].sum()), locate(int(rows[members[0]]), cells[members[0]]))
        if sort in ("absent", "dressed", "words"):
            room = one_hot.MAX_LEVELS + 1 if sort == "words" else LISTED + 1
            group = replace(group, distinct=Distinct.of_words([cells[at] for at in members], counts[members], room))
        column = replace(column, **{sort: group})  # type: ignore[arg-type]
    return column
