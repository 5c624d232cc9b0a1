"""Logistic problems of any size, on independent columns."""

import numpy as np
from scipy import sparse

from benchmarks.problems import Matrix, Problem, zeroing_alpha


def dense_problem(rows: int, columns: int) -> Problem:
    return _labelled("dense", np.random.default_rng(0).standard_normal((rows, columns)))


def sparse_problem(rows: int, columns: int, per_row: int) -> Problem:
    """A row has one entry in each of `per_row` equal bands of columns."""
    rng, band = np.random.default_rng(0), columns // per_row
    indices = rng.integers(band, size=(rows, per_row), dtype=np.int32) + band * np.arange(per_row, dtype=np.int32)
    starts = per_row * np.arange(rows + 1, dtype=np.int32)
    values = rng.standard_normal(indices.size)
    return _labelled("sparse", sparse.csr_matrix((values, indices.ravel(), starts), shape=(rows, columns)))


def stored_bytes(x: Matrix) -> int:
    return x.nbytes if isinstance(x, np.ndarray) else x.data.nbytes + x.indices.nbytes + x.indptr.nbytes


def _labelled(name: str, x: Matrix) -> Problem:
    rng = np.random.default_rng(1)
    scores = x @ (rng.standard_normal(x.shape[1]) * (np.arange(x.shape[1]) % 5 == 0))
    y = np.where(2 * scores / scores.std() + rng.logistic(size=len(scores)) > 0, 1.0, -1.0)
    return Problem(name, x, y, "logistic", 0.01 * zeroing_alpha(x, y, "logistic"))
