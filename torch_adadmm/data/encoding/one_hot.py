"""Text columns: their levels, and the indicator columns that encode them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from torch_adadmm.data.cells import as_number, plain_blanks, quote
from torch_adadmm.data.labels import Labels
from torch_adadmm.data.layout import Layout

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_LEVELS = 100_000  # of one column
FEW_LEVELS = 8  # up to here, words are levels however few the rows


@dataclass(frozen=True)
class Tally:
    """How often a worker met each word of a column."""

    levels: tuple[str, ...]
    counts: tuple[int, ...]

    @classmethod
    def of(cls, pieces: Sequence[Labels]) -> Tally:
        total: Counter[str] = Counter()
        for piece in pieces:
            counts = np.bincount(piece.codes, minlength=len(piece.levels)).tolist()
            for level, count in zip(piece.levels, counts, strict=True):
                total[level] += count
        return cls(tuple(total), tuple(total.values()))


def are_identifiers(levels: int, rows: int) -> bool:
    return levels > max(FEW_LEVELS, rows / 2)


def too_many_levels(layout: Layout, position: int) -> str:
    return (
        f"{layout.column(position)} has more than {MAX_LEVELS:,} different values, too many to one-hot encode. "
        f"Merge the rare ones, or leave it out with data.drop=[{layout.key(position)}]."
    )


class Encoder:
    """Makes a model's features from a table's columns: fills the gaps, and appends an indicator for each level."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._fills = np.array(layout.fills or 0.0) if layout.missing in ("mean", "zero") else None
        self._places = [_Places(levels) for levels in layout.levels]
        self._starts = np.cumsum([0, *map(len, layout.levels)])
        self._unseen = 0  # the cells so far whose word is no level
        self._first_unseen: tuple[int, str] | None = None  # which of the text columns, and the word

    def __call__(self, numbers: np.ndarray | csr_array, words: Sequence[Labels]) -> np.ndarray | csr_array:
        """Sparse if there are words. A gap, or a word that is no level, has zeros in all its column's indicators."""
        if self._fills is not None and isinstance(numbers, np.ndarray):
            numbers = (
                np.where(gaps, self._fills, numbers.astype(np.float64))
                if (gaps := np.isnan(numbers)).any()
                else numbers
            )
        elif self._fills is not None:
            numbers = _filled(numbers, self._fills)
        if not words:
            return numbers
        from scipy.sparse import csr_array, hstack

        places = np.column_stack([find(column) for find, column in zip(self._places, words, strict=True)])
        known = places >= 0
        if not known.all():
            self._note_unseen(~known, words)
        indices = (places + self._starts[:-1])[known].astype(np.int32)
        row_starts = np.append(0, known.sum(1).cumsum()).astype(np.int32)
        indicators = csr_array((np.ones(len(indices)), indices, row_starts), shape=(len(places), self._starts[-1]))
        return hstack([csr_array(numbers.astype(np.float64, copy=False)), indicators], format="csr")

    def remark(self, place: object) -> str | None:
        """On the words so far that are no levels, if there were any."""
        if self._first_unseen is None:
            return None
        (at, word), count, layout = self._first_unseen, self._unseen, self._layout
        return (
            f"{place}: {count:,} cell{' holds' if count == 1 else 's hold'} a word that no training row has, "
            f"such as {quote(word)} in {layout.column(layout.text[at])}. Such words count as zeros."
        )

    def _note_unseen(self, unknown: np.ndarray, words: Sequence[Labels]) -> None:
        rows, columns = (unknown & ~np.column_stack([column.gaps() for column in words])).nonzero()
        self._unseen += len(rows)
        if len(rows) and self._first_unseen is None:
            column = words[columns[0]]
            self._first_unseen = int(columns[0]), column.levels[column.codes[rows[0]]]


def _filled(numbers: csr_array, fills: np.ndarray) -> csr_array:
    if (gaps := np.isnan(numbers.data)).any():
        numbers = numbers.copy()
        numbers.data[gaps] = np.broadcast_to(fills, numbers.shape[1])[numbers.indices[gaps]]
    return numbers


class _Places:
    """Finds words among a column's levels, also where another program has made 1.0 of 1, or of TRUE."""

    def __init__(self, levels: Sequence[str]) -> None:
        self._exact = {level: place for place, level in enumerate(levels)}
        self._by_value = {_value(level): place for level, place in self._exact.items()}

    def __call__(self, words: Labels) -> np.ndarray:
        places = [self._exact.get(word, self._by_value.get(_value(word), -1)) for word in words.levels]
        return np.array(places, np.int64)[words.codes]


def _value(word: str) -> str | float:
    if (number := as_number(word)) is not None and abs(number) < 2**53:
        return number
    return float(word.lower() == "true") if word.lower() in ("true", "false") else plain_blanks(word)
