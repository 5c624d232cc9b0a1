"""Splits arrays in memory into one block of rows for each worker, without copying them."""

from typing import Any

import numpy as np
from scipy import sparse

from torch_adadmm.data import Rows
from torch_adadmm.linalg.matrices.csr import csr_tensor

ROW_COST = 10  # the loss of a row costs about as much as this many stored entries


def shards_of(rows: Rows, workers: int) -> list[Rows]:
    """The blocks take equal work."""
    x: Any = rows.features
    count = len(rows.target)
    if sparse.issparse(x):
        work = x.indptr + ROW_COST * np.arange(count + 1)
        cuts = work.searchsorted(np.linspace(0, work[-1], workers + 1))
    else:
        cuts = np.linspace(0, count, workers + 1).astype(int)
    others = {name: values for name, values in vars(rows).items() if name != "features" and values is not None}
    return [
        Rows(
            _block(x, block),
            **{name: values[:, block] if name == "training" else values[block] for name, values in others.items()},
        )
        for block in map(slice, cuts.tolist(), cuts[1:].tolist())
    ]


def _block(x: Any, block: slice) -> Any:
    if getattr(x, "is_sparse_csr", False):
        starts = x.crow_indices()[block.start : block.stop + 1]
        entries = slice(int(starts[0]), int(starts[-1]))
        return csr_tensor(
            starts - starts[0], x.col_indices()[entries], x.values()[entries], (len(starts) - 1, x.shape[1])
        )
    if not sparse.issparse(x):
        return x[block]
    starts = x.indptr[block.start : block.stop + 1]
    view = sparse.csr_array((len(starts) - 1, x.shape[1]), dtype=x.dtype)  # given the arrays, it would copy them
    view.indptr, view.indices, view.data = starts - starts[0], *(a[starts[0] : starts[-1]] for a in (x.indices, x.data))
    return view
