"""Splits arrays in memory into one block of rows for each worker, without copying them."""

from typing import Any

import numpy as np
from scipy import sparse

from torch_adadmm.data import Rows

ROW_COST = 10  # the loss of a row costs about as much as this many stored entries


def split_rows(
    x: Any, y: np.ndarray, weights: np.ndarray | None, workers: int, training: np.ndarray | None = None
) -> list[Rows]:
    """The blocks take equal work."""
    if sparse.issparse(x):
        work = x.indptr + ROW_COST * np.arange(len(y) + 1)
        cuts = work.searchsorted(np.linspace(0, work[-1], workers + 1))
    else:
        cuts = np.linspace(0, len(y), workers + 1).astype(int)
    blocks = map(slice, cuts.tolist(), cuts[1:].tolist())
    return [Rows(_block(x, block), y[block], _part(weights, block), _part(training, block)) for block in blocks]


def _part(values: np.ndarray | None, block: slice) -> np.ndarray | None:
    return None if values is None else values[..., block]


def _block(x: Any, block: slice) -> Any:
    if not sparse.issparse(x):
        return x[block]
    starts = x.indptr[block.start : block.stop + 1]
    view = sparse.csr_array((len(starts) - 1, x.shape[1]), dtype=x.dtype)  # given the arrays, it would copy them
    view.indptr, view.indices, view.data = starts - starts[0], *(a[starts[0] : starts[-1]] for a in (x.indices, x.data))
    return view
