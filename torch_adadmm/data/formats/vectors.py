"""Parquet's columns of lists. Lists of numbers that are all equally long stand for so many columns: emb[0], emb[1]."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torch_adadmm.data.chunk import LineFault
from torch_adadmm.data.encoding.arrow import to_numpy

if TYPE_CHECKING:
    import pyarrow as pa


def holds_vectors(kind: pa.DataType) -> bool:
    from pyarrow import types

    if not (types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)):
        return False
    return bool(types.is_floating(inner := kind.value_type) or types.is_integer(inner) or types.is_boolean(inner))


def lengths_of(lists: pa.Array) -> np.ndarray:
    """−1 for a null."""
    from pyarrow import compute

    return to_numpy(compute.list_value_length(lists).cast("int64").fill_null(-1), np.int64)


def matrix_of(lists: pa.Array, width: int, name: str) -> np.ndarray:
    """Floats keep their type. A null, be it a list or an entry, is NaN."""
    import pyarrow as pa

    lengths = lengths_of(lists)
    if (wrong := (lengths != width) & (lengths >= 0)).any():
        row = int(wrong.argmax())
        raise LineFault(
            row, f"{name} holds a list of {lengths[row]:,}, where the first has {width:,}. Make all lists equally long."
        )
    values = lists.flatten()
    values = values if pa.types.is_floating(values.type) else values.cast(pa.float64(), safe=False)
    numbers = to_numpy(values, np.dtype(f"f{values.type.byte_width}").type)
    if values.null_count:
        numbers = np.where(to_numpy(values.is_null().cast(pa.uint8()), np.bool_), numbers.dtype.type("nan"), numbers)
    if not lists.null_count:
        return numbers.reshape(len(lists), width)
    matrix = np.full((len(lists), width), np.nan, numbers.dtype)
    matrix[lengths >= 0] = numbers.reshape(-1, width)
    return matrix
