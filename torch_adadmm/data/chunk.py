"""Parsed rows, in the form that every format hands over."""

from __future__ import annotations

import mmap
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from torch_adadmm.data.pieces import file_of
from torch_adadmm.data.roles import WEIGHT, Role

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from torch_adadmm.data.labels import Labels

_FEW_BYTES = 1 << 14  # not worth whole pages


@dataclass(frozen=True)
class Chunk:
    features: np.ndarray | csr_array  # a sparse one is only as wide as its own rows need; NaN is a gap
    target: np.ndarray | Labels  # several are (rows, targets)
    digest: int
    roles: Mapping[Role, np.ndarray] = field(default_factory=dict)  # float64, or for labels their int64 hashes
    words: tuple[Labels, ...] = ()  # a table's text columns, which `features` leaves out; the level "" is a gap
    left_out: int = 0  # rows that data.missing=drop removed
    folds: Labels | None = None  # as they are written, since only all the workers together can number them
    kept: np.ndarray | None = None  # the places of its rows among those that were read, if some are left out

    @property
    def span(self) -> int:
        """How many rows were read."""
        return int(self.features.shape[0]) + self.left_out

    @property
    def places(self) -> np.ndarray:
        return np.arange(self.span) if self.kept is None else self.kept

    def among(self, places: np.ndarray) -> Chunk:
        """Only the rows at these of its places."""
        if len(places) == self.features.shape[0]:
            return self
        rows = self.places.searchsorted(places)
        roles, words = {role: own[rows] for role, own in self.roles.items()}, tuple(own[rows] for own in self.words)
        left_out, folds = self.span - len(rows), self.folds and self.folds[rows]
        return Chunk(self.features[rows], self.target[rows], self.digest, roles, words, left_out, folds, places)

    @property
    def weights(self) -> np.ndarray | None:
        return self.roles.get(WEIGHT)

    def releasable(self) -> Chunk:
        """The same rows, in memory that returns to the system when they are dropped.

        Arrow's allocator and malloc would keep it, and a worker would hold its rows twice once they are joined.
        """
        old = self.features
        if isinstance(old, np.ndarray):
            return replace(self, features=_mapped(old))
        return replace(self, features=type(old)((_mapped(old.data), _mapped(old.indices), old.indptr), shape=old.shape))


class MalformedBlock(ValueError):
    """A fast parser met something wrong. It does not know where: a slow pass over the block finds out."""


class LineFault(MalformedBlock):
    """A fault that the parser has found and worded itself, `line` lines into the block."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


def digest_of(rows: Iterable[bytes]) -> int:
    """A sum of row checksums, which is the same however the rows are ordered and shared out."""
    return sum(map(zlib.crc32, rows))


def require_finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise MalformedBlock("a value is not finite")
    return values


def _mapped(array: np.ndarray) -> np.ndarray:
    if array.nbytes < _FEW_BYTES or file_of(array):
        return array
    copy: np.ndarray = np.ndarray(array.shape, array.dtype, mmap.mmap(-1, array.nbytes, access=mmap.ACCESS_COPY))
    copy[...] = array
    return copy
