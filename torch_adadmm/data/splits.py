"""The columns that split rows for cross-validation: data.group and data.fold."""

import math
import re
from collections.abc import Collection, Sequence
from hashlib import blake2b

import numpy as np

from torch_adadmm.data.cells import as_number, quote
from torch_adadmm.data.labels import Labels
from torch_adadmm.errors import InputError

MAX_FOLDS = 100
_WHOLE = re.compile(r"([+-]?\d{1,99})(\.0*)?", re.ASCII)


def canonical(label: str) -> str:
    """One spelling for 7, 7.0 and 7e0, or for True and TRUE, since each format writes them in its own way."""
    if whole := _WHOLE.fullmatch(label):
        return str(int(whole[1]))  # not by way of a float, which long identifiers outgrow
    if (number := as_number(label)) is not None and math.isfinite(number):
        return str(int(number)) if number.is_integer() else repr(number)
    return label.lower() if label.lower() in ("true", "false") else label


def hashes(labels: Labels) -> np.ndarray:
    """An int64 for each row, which depends on its label alone."""
    digests = (blake2b(canonical(level).encode(errors="replace"), digest_size=8).digest() for level in labels.levels)
    return np.frombuffer(b"".join(digests), "<i8")[labels.codes]


def some_folds(pieces: Sequence[Labels]) -> tuple[str, ...]:
    """A worker's distinct labels, or enough of them to show that they are too many."""
    found: set[str] = set()
    for piece in pieces:
        found.update(map(canonical, piece.levels))
        if len(found) > MAX_FOLDS:
            break
    return tuple(sorted(found)[: MAX_FOLDS + 1])


def agree_folds(labels: Collection[str], column: str) -> tuple[str, ...]:
    """Sorted, as numbers if all are. `column` starts a message."""
    if len(labels) < 2:
        raise InputError(
            f"{column} holds only {quote(min(labels))}, and cross-validation needs two folds. "
            "Give some rows another value, or remove data.fold."
        )
    if len(labels) > MAX_FOLDS:
        raise InputError(
            f"{column} has more than {MAX_FOLDS} different values, and each would be a fold. "
            "To keep the rows of each value together in a few folds, use data.group in place of data.fold."
        )
    numeric = all(as_number(label) is not None for label in labels)
    return tuple(sorted(sorted(labels), key=float) if numeric else sorted(labels))


def fold_numbers(labels: Labels, folds: Sequence[str]) -> np.ndarray:
    return np.array([folds.index(canonical(level)) for level in labels.levels], np.int64)[labels.codes]
