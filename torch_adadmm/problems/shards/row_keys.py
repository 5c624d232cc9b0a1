"""A hash of each row, by which a resumed run finds it again on whichever worker holds it now."""

from typing import Any

import numpy as np
from torch import Tensor

from torch_adadmm.data import Rows

BLOCK = 2**16  # entries at a time, which stay in the cache
MOST_TARGETS = 16
IGNORED_BITS = 12  # of 52. The mean that fills a missing cell is rounded differently with other workers.


def row_keys(rows: Rows) -> np.ndarray:
    """Of the features, the target, the weight and any offset, as int64. Dense and sparse rows have the same keys.

    Checkpoints hold these, so another formula would make every earlier one lose its multipliers and folds.
    """
    features: Any = rows.features.numpy(force=True) if isinstance(rows.features, Tensor) else rows.features
    height, width = features.shape
    factors = _mix(np.arange(1, width + 4, dtype=np.uint64)) | np.uint64(1)
    target = rows.target
    if target.ndim > 1:  # some of them tell the rows apart well enough
        target = target[:, :MOST_TARGETS].astype(np.float64).cumsum(1).cumsum(1)[:, -1]
    keys = _terms(target, factors[-3]) + _terms(rows.weights_or_ones(), factors[-2])
    if rows.offsets is not None:
        keys += _terms(rows.offsets, factors[-1])
    step = max(1, BLOCK * height // max(1, rows.entries))
    for start in range(0, height, step):
        if not hasattr(features, "indptr"):
            keys[start : start + step] += _terms(features[start : start + step], factors[:width]).sum(1)
            continue
        ends = features.indptr[start : start + step + 1]
        span = slice(ends[0], ends[-1])
        sums = np.zeros(ends[-1] - ends[0] + 1, np.uint64)
        np.cumsum(_terms(features.data[span], factors[features.indices[span]]), out=sums[1:])
        keys[start : start + step] += np.diff(sums[ends - ends[0]])
    return keys.view(np.int64)


def _terms(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """A zero gives 0, whatever its sign."""
    bits = np.add(values, 0.0, dtype=np.float64).view(np.uint64)
    bits += np.uint64(1 << (IGNORED_BITS - 1))
    bits >>= np.uint64(IGNORED_BITS)
    bits *= factors
    return _mix(bits)


def _mix(bits: np.ndarray) -> np.ndarray:
    """In place. It is one-to-one, and lets the high bits sway the low ones."""
    for _ in range(2):
        bits ^= bits >> np.uint64(32)
        bits *= np.uint64(0x9E3779B97F4A7C15)
    return bits
