"""The rule that decides whether a column holds dates, amounts, text or numbers, from some or all of its cells."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

from torch_adadmm.data.cells import is_code, is_missing, looks_numeric
from torch_adadmm.data.encoding import amounts, dates, one_hot
from torch_adadmm.data.inference.cell_counts import ColumnCounts

CellKind = Literal["empty", "date", "amount", "text", "number"]
_PLAIN_NUMBERS = re.compile(r"(?:[+-]?\d++[.,]?\d*+(?:[eE][+-]?\d++)?\n)*+")


@dataclass(frozen=True)
class Evidence:
    """What a column's cells say about its kind. Empty cells say nothing, so they fit every reading."""

    date_readings: frozenset[str]  # that fit every cell
    amount_readings: frozenset[str]  # likewise; may be left empty for numbers without a sign
    share: WordShare
    padded: bool = False  # they are whole numbers from 0 up, and some have a leading zero

    @property
    def are_codes(self) -> bool:
        """Levels, although they look like numbers. Serial numbers are padded too, but do not repeat."""
        return self.padded and not one_hot.are_identifiers(self.share.different_numeric, self.share.numeric)

    @property
    def kind(self) -> CellKind:
        if self.date_readings == dates.READINGS:  # no filled cell is both a day and a time of day alone
            return "empty"
        if self.date_readings:
            return "date"
        if amounts.choose(self.amount_readings):
            return "amount"
        return "text" if self.share.words_outweigh else "number"

    def reading(self, date_order: str | None, decimal: str) -> str | None:
        """Of dates or amounts. None for the other kinds, and if day and month cannot be told apart."""
        if self.kind == "date":
            return dates.choose(self.date_readings, date_order)
        return amounts.choose(self.amount_readings, decimal) if self.kind == "amount" else None

    @classmethod
    def of_cells(cls, cells: Mapping[str, int]) -> Evidence:
        """From each different cell, with how often it occurs."""
        share = WordShare.of_cells(cells)
        amount_readings = amounts.readings(cells) if share.words or _has_signs(cells) else frozenset()
        padded = any(map(is_code, cells)) and all(cell.isalnum() or is_missing(cell) for cell in cells)
        return cls(dates.readings(cells), amount_readings, share, padded)

    @classmethod
    def of_counts(cls, counts: ColumnCounts, decimal: str) -> Evidence:
        """From counts that were made with this decimal mark."""
        date_readings = amount_readings = frozenset[str]()
        if counts.dates.cells == counts.filled:
            date_readings = frozenset(counts.date_readings)
        if not (counts.dates.cells or counts.others.cells):
            plain = "1" if counts.whole else f"1{decimal}5"  # says as much as the numbers without a sign do
            bare = amounts.readings([plain] if counts.numbers.cells and (counts.low or counts.high) else [])
            amount_readings = bare.intersection(counts.amount_readings)
        padded = counts.padded and counts.whole and counts.low >= 0 and not counts.dressed.cells
        return cls(date_readings, amount_readings, WordShare.of_counts(counts), padded)


@dataclass(frozen=True)
class WordShare:
    """How many of a column's filled cells are words, and how many look numeric."""

    words: int
    different_words: int
    numeric: int
    different_numeric: int

    @property
    def words_outweigh(self) -> bool:
        """In cells and in variety. If not, any word is more likely a stray one."""
        return self.words > self.numeric and self.different_words >= self.different_numeric

    @classmethod
    def of_cells(cls, cells: Mapping[str, int]) -> WordShare:
        if _PLAIN_NUMBERS.fullmatch("\n".join([*cells, ""])):  # most columns, at a tenth of the cost
            return cls(0, 0, sum(cells.values()), len(cells))
        words: list[int] = []
        numeric: list[int] = []
        for cell, count in cells.items():
            if not is_missing(cell):
                (numeric if looks_numeric(cell) else words).append(count)
        return cls(sum(words), len(words), sum(numeric), len(numeric))

    @classmethod
    def of_counts(cls, counts: ColumnCounts) -> WordShare:
        return cls(
            words=counts.words.cells,
            different_words=counts.words.different,
            numeric=counts.numbers.cells + counts.dressed.cells,
            different_numeric=counts.numbers.different + counts.dressed.different,
        )


def _has_signs(cells: Iterable[str]) -> bool:
    """Spares most columns a look at each of their cells."""
    joined = "".join(cells)
    return any(sign in joined for sign in amounts.SIGNS)
