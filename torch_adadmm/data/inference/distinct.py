"""Counts different values in bounded memory, by keeping the smallest of their hashes.

A hash that is among the smallest of all the rows is among the smallest of any share that holds it. So the counts of
the kept hashes are exact, and the result is the same however the rows are ordered and shared out.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import blake2b

import numpy as np

LISTED = 1024  # up to here, the values themselves are kept
_ODD = 0x9E3779B97F4A7C15


def _nothing() -> np.ndarray:
    return np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class Distinct:
    hashes: np.ndarray = field(default_factory=_nothing)  # ascending, and spread evenly over int64
    counts: np.ndarray = field(default_factory=_nothing)
    words: tuple[str, ...] = ()  # those of the first hashes, unless the values are numbers
    room: int = LISTED + 1  # the most hashes that are kept

    @classmethod
    def of_numbers(cls, numbers: np.ndarray, counts: np.ndarray) -> Distinct:
        hashes = _mixed((numbers + 0.0).view(np.uint64), _ODD).view(np.int64)  # adding zero turns −0 into 0
        return cls._of(hashes, counts, {}, LISTED + 1)

    @classmethod
    def of_words(cls, words: Sequence[str], counts: np.ndarray, room: int) -> Distinct:
        hashes = np.frombuffer(b"".join(blake2b(word.encode(), digest_size=8).digest() for word in words), "<i8")
        return cls._of(hashes, counts, dict(zip(hashes.tolist(), words, strict=True)), max(room, LISTED + 1))

    @classmethod
    def _of(cls, hashes: np.ndarray, counts: np.ndarray, word_of: dict[int, str], room: int) -> Distinct:
        kept, places = np.unique(hashes, return_inverse=True)
        totals = np.bincount(places, counts, len(kept)).astype(np.int64)
        words = tuple(word_of[key] for key in kept[:LISTED].tolist()) if word_of else ()
        return cls(kept[:room].copy(), totals[:room].copy(), words, room)

    def __add__(self, other: Distinct) -> Distinct:
        word_of = {
            key: word
            for side in (self, other)
            for key, word in zip(side.hashes[:LISTED].tolist(), side.words)  # noqa: B905
        }
        hashes, counts = np.append(self.hashes, other.hashes), np.append(self.counts, other.counts)
        return self._of(hashes, counts, word_of, max(self.room, other.room))

    @property
    def is_exact(self) -> bool:
        return len(self.hashes) < self.room

    @property
    def repeats(self) -> bool:
        return bool((self.counts > 1).any())

    def size(self, cells: int) -> int:
        """How many different values the `cells` hold. If k hashes fill a share u of their range, about (k − 1) / u."""
        if self.is_exact:
            return len(self.hashes)
        if not self.repeats:
            return cells
        share = (int(self.hashes[-1]) + 2**63 + 1) / 2**64
        return min(max(round((self.room - 1) / share), self.room), cells - 1)

    def listed(self) -> list[tuple[float | str, int]]:
        """The values with their counts: all if they are at most LISTED, and otherwise a fair sample."""
        numbers = _mixed(self.hashes[:LISTED].view(np.uint64), pow(_ODD, -1, 2**64)).view(np.float64)
        return list(zip(self.words or numbers.tolist(), self.counts[:LISTED].tolist(), strict=True))


def _mixed(bits: np.ndarray, factor: int) -> np.ndarray:
    """Scrambles 64 bits. The factor's inverse modulo 2⁶⁴ undoes it."""
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(factor)
    return np.asarray(bits ^ (bits >> np.uint64(32)))
