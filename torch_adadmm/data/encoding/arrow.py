"""Passes arrays between Arrow and numpy by their buffers: pyarrow's own converters import pandas, in half a second."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torch_adadmm.data.cells import is_label
from torch_adadmm.data.chunk import MalformedBlock
from torch_adadmm.data.labels import Labels

if TYPE_CHECKING:
    import pyarrow as pa


def to_numpy(array: pa.Array, dtype: type[np.generic]) -> np.ndarray:
    """A read-only view of an array of `dtype` that has no nulls."""
    if len(array) == 0:
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype)[array.offset : array.offset + len(array)]


def to_levels(strings: pa.Array) -> Labels:
    """The cells as they are, of an array that has no nulls."""
    encoded = strings.dictionary_encode()
    return Labels(tuple(encoded.dictionary.to_pylist()), to_numpy(encoded.indices, np.int32))


def to_labels(strings: pa.Array) -> Labels:
    labels = to_levels(strings)
    if not all(map(is_label, labels.levels)):
        raise MalformedBlock("a label is missing")
    return labels


def to_matrix(batch: pa.RecordBatch, columns: list[str]) -> np.ndarray:
    """Columns of float64 as (rows, columns), with NaN for null."""
    if not columns or not batch.num_rows:
        return np.empty((batch.num_rows, len(columns)))
    return np.asarray(batch.select(columns).to_tensor(null_to_nan=True, row_major=True))


def substrings(data: bytes, starts: np.ndarray, ends: np.ndarray) -> pa.Array:
    """data[start:end] for each of the ascending ranges. Raises ArrowInvalid unless they are UTF-8."""
    import pyarrow as pa

    # Arrow's strings lie end to end, so the gaps count as strings too, and every other one is taken.
    offsets = np.zeros(2 * len(starts) + 1, np.int64)
    offsets[1::2], offsets[2::2] = starts, ends
    pieces = pa.Array.from_buffers(
        pa.large_binary(), 2 * len(starts), [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    )
    odd = np.arange(1, len(offsets), 2, dtype=np.int64)
    return pieces.take(pa.Array.from_buffers(pa.int64(), len(odd), [None, pa.py_buffer(odd)])).cast(pa.large_string())
