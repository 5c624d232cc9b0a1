"""Splits arrays in memory into one block of rows for each worker. As a rule it copies nothing."""

from typing import Any, cast

import numpy as np
from scipy import sparse

from torch_adadmm.data import Rows
from torch_adadmm.linalg.matrices.csr import csr_tensor

SORTED = 0.002  # of the rows. With fewer changes of label than this, blocks differ widely in their classes.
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
    blocks = map(slice, cuts.tolist(), cuts[1:].tolist())
    return [Rows(_block(x, block), **_beside(rows, block)) for block in blocks]


def interleaved(rows: Rows, workers: int) -> Rows:
    """Sparse rows that are sorted by their label are dealt out in turn, which takes a copy. Others stay as they are."""
    labels = rows.target
    if workers == 1 or labels.ndim > 1 or not sparse.issparse(rows.features):
        return rows
    if np.count_nonzero(labels[1:] != labels[:-1]) > SORTED * len(labels):
        return rows
    order = np.concatenate([np.arange(first, len(labels), workers) for first in range(workers)])
    return Rows(cast(Any, rows.features)[order], **_beside(rows, order))


def _beside(rows: Rows, index: slice | np.ndarray) -> dict[str, Any]:
    """What goes with the features of some rows."""
    others = {name: values for name, values in vars(rows).items() if name != "features" and values is not None}
    return {name: values[:, index] if name == "training" else values[index] for name, values in others.items()}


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
