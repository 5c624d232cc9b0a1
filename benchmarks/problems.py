"""The problems that are timed: public LIBSVM files, and generated data of several shapes."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file
from sklearn.preprocessing import normalize

Loss = Literal["logistic", "squared"]
Matrix = Any  # an ndarray or a csr_matrix; scipy has no types by which to tell them apart

NAMES = ("a9a", "w8a", "news20", "tall_logistic", "tall_lasso")
EXTRAS = ("wide_lasso", "square_logistic", "sparse_lasso", "narrow_logistic")


@dataclass(frozen=True)
class Problem:
    """Minimise mean(loss(x·coef + intercept, y)) + alpha·‖coef‖₁."""

    name: str
    x: Matrix  # C-ordered float64, or CSR with int32 indices
    y: np.ndarray  # ±1 for the logistic loss
    loss: Loss
    alpha: float

    def objective(self, coef: np.ndarray, intercept: float | np.ndarray) -> float:
        coef = np.asarray(coef, dtype=np.float64).ravel()
        return float(self.mean_loss(self.x @ coef + np.asarray(intercept).item()) + self.alpha * np.abs(coef).sum())

    def mean_loss(self, scores: np.ndarray) -> np.ndarray:
        """Of log(1 + exp(−y·score)) or (score − y)² / 2, over the last axis."""
        losses = np.logaddexp(0, -self.y * scores) if self.loss == "logistic" else (scores - self.y) ** 2 / 2
        return losses.mean(-1)


def zeroing_alpha(x: Matrix, y: np.ndarray, loss: Loss) -> float:
    """The smallest alpha at which every coefficient is zero."""
    residual = (y - y.mean()) / (2 if loss == "logistic" else 1)
    return float(np.abs(x.T @ residual).max() / len(y))


def load(name: str, folder: Path | str) -> Problem:
    """One of NAMES or EXTRAS, or the LIBSVM file of that name in the folder."""
    folder = Path(folder)
    if name in _GENERATED:
        features, loss, nonzeros, share = _GENERATED[name]
        rng = np.random.default_rng(0)
        x = features(rng)
        y = _targets(rng, x, loss, nonzeros)
        return Problem(name, x, y, loss, share * zeroing_alpha(x, y, loss))
    if name == "news20":
        x, y = _read(folder / "news20.bz2")
        return Problem(name, normalize(x), np.where(y > 10, 1.0, -1.0), "logistic", 8e-5)
    x, y = _read(folder / name)
    loss = "logistic" if len(np.unique(y)) == 2 else "squared"
    if loss == "logistic":
        y = np.where(y == y.max(), 1.0, -1.0)
    return Problem(name, x, y, loss, _ALPHAS.get(name) or 0.01 * zeroing_alpha(x, y, loss))


def _read(path: Path) -> tuple[sparse.csr_matrix, np.ndarray]:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file. Name a LIBSVM file there, or one of {', '.join(_GENERATED)}.")
    try:
        x, y = load_svmlight_file(str(path))
    except ValueError as error:
        raise ValueError(f"{path}: not in LIBSVM format ({error}). Convert it, or leave it out.") from error
    return _int32(x), y


def _int32(x: sparse.csr_matrix) -> sparse.csr_matrix:
    return sparse.csr_matrix((x.data, x.indices.astype(np.int32), x.indptr.astype(np.int32)), shape=x.shape)


def _gaussian(rng: np.random.Generator, rows: int, columns: int, correlation: float) -> np.ndarray:
    """Unit variances, and correlation^|i−j| between columns i and j."""
    x = np.empty((rows, columns))
    for start in range(0, rows, 4096):
        block = rng.standard_normal((columns, min(4096, rows - start)))
        for column in range(1, columns):
            block[column] = correlation * block[column - 1] + np.sqrt(1 - correlation**2) * block[column]
        x[start : start + 4096] = block.T
    return x


def _power_law(rng: np.random.Generator, rows: int, columns: int, per_row: int) -> sparse.csr_matrix:
    """Column j is drawn in proportion to 1 / (j + 10), much as words are; then the columns are shuffled."""
    weights = rng.permutation(1 / (np.arange(columns) + 10))
    indices = rng.choice(columns, rows * per_row, p=weights / weights.sum())
    values = rng.uniform(0.5, 1.5, len(indices))
    x = sparse.csr_matrix((values, indices, np.arange(rows + 1) * per_row), shape=(rows, columns))
    x.sum_duplicates()
    return _int32(x)


def _targets(rng: np.random.Generator, x: Matrix, loss: Loss, nonzeros: int) -> np.ndarray:
    """Targets of a sparse true model, whose scores have a standard deviation of 3, with unit noise."""
    rows, columns = x.shape
    coef = np.zeros(columns)
    coef[rng.choice(columns, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    scores = x @ coef
    scores = 3 * (scores - scores.mean()) / scores.std() + 0.5
    if loss == "logistic":
        return np.where(scores + rng.logistic(size=rows) > 0, 1.0, -1.0)
    return scores + rng.standard_normal(rows)


_ALPHAS = {"a9a": 1e-4, "w8a": 5e-6}

# The features, the loss, the true model's non-zeros, and alpha as a share of the one that zeroes the model.
_GENERATED: dict[str, tuple[Callable[[np.random.Generator], Matrix], Loss, int, float]] = {
    "tall_logistic": (lambda rng: _gaussian(rng, 200_000, 500, 0.9), "logistic", 50, 0.001),
    "tall_lasso": (lambda rng: _gaussian(rng, 200_000, 500, 0.9), "squared", 50, 0.001),
    "wide_lasso": (lambda rng: _gaussian(rng, 1_000, 20_000, 0.5), "squared", 50, 0.05),
    "square_logistic": (lambda rng: _gaussian(rng, 10_000, 2_000, 0.9), "logistic", 100, 0.01),
    "sparse_lasso": (lambda rng: _power_law(rng, 200_000, 50_000, 30), "squared", 5_000, 0.001),
    "narrow_logistic": (lambda rng: _gaussian(rng, 1_000_000, 30, 0.5), "logistic", 10, 0.001),
}
