"""Parsed rows, in the form that every format hands over."""

from __future__ import annotations

import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from torch_adadmm.data.labels import Labels


@dataclass(frozen=True)
class Chunk:
    features: np.ndarray | csr_array  # a sparse one is only as wide as its own rows need
    target: np.ndarray | Labels
    digest: int


class MalformedBlock(ValueError):
    """A fast parser met something wrong. It does not know where: a slow pass over the block finds out."""


def digest_of(rows: Iterable[bytes]) -> int:
    """A sum of row checksums, which is the same however the rows are ordered and shared out."""
    return sum(map(zlib.crc32, rows))


def require_finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise MalformedBlock("a value is not finite")
    return values
