"""Counts the rows of each group, in a space that does not grow with the number of groups."""

from collections.abc import Sequence

import numpy as np

from torch_adadmm.run.requests import Sizes

BITS = 14
MOST = 2**BITS  # groups that are told apart. More are hashed into this many buckets, each of which stays together.
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def buckets(groups: np.ndarray) -> np.ndarray:
    """Multiplicative hashing. A single round would put numbers with certain strides in few buckets."""
    bits = groups.astype(np.uint64)
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(32))) * GOLDEN
    return (bits >> np.uint64(64 - BITS)).astype(np.int64)


def sizes_of(numbers: np.ndarray, column: str) -> Sizes:
    return _bounded(Sizes(column, *np.unique(numbers.astype(np.int64, copy=False), return_counts=True)))


def merge_sizes(parts: Sequence[Sizes]) -> Sizes:
    """The sizes that one worker with all the rows would have found."""
    hashed = any(part.hashed for part in parts)
    numbers = [buckets(part.numbers) if hashed and not part.hashed else part.numbers for part in parts]
    rows = np.concatenate([part.rows for part in parts])
    return _bounded(Sizes(parts[0].column, *_summed(np.concatenate(numbers), rows), hashed))


def _bounded(sizes: Sizes) -> Sizes:
    if len(sizes.numbers) <= MOST:
        return sizes
    return Sizes(sizes.column, *_summed(buckets(sizes.numbers), sizes.rows), hashed=True)


def _summed(numbers: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, places = np.unique(numbers, return_inverse=True)
    return distinct, np.bincount(places, rows).astype(np.int64)
