"""The problems that are timed: public LIBSVM files, and generated data of several shapes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy import sparse, special
from sklearn.datasets import load_svmlight_file
from sklearn.preprocessing import normalize

from benchmarks import generators
from benchmarks.generators import gaussian

Loss = Literal["logistic", "squared", "softmax", "squared_hinge", "hinge", "tweedie", "quantile"]
Matrix = Any  # an ndarray or a csr_matrix; scipy has no types by which to tell them apart

NAMES = ("a9a", "w8a", "news20", "tall_logistic", "tall_lasso")
EXTRAS = ("wide_lasso", "square_logistic", "sparse_lasso", "narrow_logistic")
LARGE = (
    "digit_softmax",
    "embedding_softmax",
    "text_softmax",
    "text_svm",
    "text_hinge",
    "text_weak_l1",
    "click_ridge",
    "click_l1",
    "dense_enet",
    "interactions",
)
MODELS = ("claims_tweedie", "dense_tweedie", "wide_mcp", "tall_mcp")
AWKWARD = (
    "sorted_svm",
    "sorted_hinge",
    "common_factor",
    "l1_hinge",
    "l1_quantile",
    "many_groups",
    "small_classes",
    "outlier_products",
)
SHAPES = NAMES + EXTRAS + LARGE + MODELS + AWKWARD
POWER, CONCAVITY = 1.5, 3.0  # of the Tweedie loss, and of MCP
QUANTILE = 0.7


@dataclass(frozen=True)
class Problem:
    """Minimise mean(loss(x·coef + intercept, y)) + alpha·(l1_ratio·‖coef‖₁ + (1 − l1_ratio)·‖coef‖² / 2)."""

    name: str
    x: Matrix  # C-ordered float64, or CSR with int32 indices
    y: np.ndarray  # ±1 for two classes; 0, 1, 2, … for softmax
    loss: Loss
    alpha: float
    l1_ratio: float = 1.0
    fit_intercept: bool = True
    mcp: bool = False  # in place of the L1 norm
    group_size: int = 1  # above 1, the L1 norm is Σ √size·‖group‖₂ over groups of so many neighbouring columns

    @property
    def group_sizes(self) -> np.ndarray:
        """The last group has what columns are left."""
        return np.bincount(np.arange(self.x.shape[1]) // self.group_size)

    @property
    def outputs(self) -> int:
        """The scores that a row has."""
        return int(self.y.max()) + 1 if self.loss == "softmax" else 1

    def objective(self, coef: np.ndarray, intercept: float | np.ndarray) -> float:
        """For softmax, `coef` is (classes, columns). An intercept counts only if the problem has one."""
        coef = np.asarray(coef, dtype=np.float64).reshape(self.outputs, self.x.shape[1])
        scores = (self.x @ coef.T + (np.ravel(intercept) if self.fit_intercept else 0)).T
        return self.mean_loss(scores).item() + self.alpha * float(self.penalty(coef.ravel()))

    def penalty(self, coef: np.ndarray) -> np.ndarray:
        """Without alpha, over the last axis."""
        sizes = np.abs(coef)
        if self.group_size > 1:
            starts = np.arange(0, coef.shape[-1], self.group_size)
            sizes = np.sqrt(self.group_sizes * np.add.reduceat(coef**2, starts, axis=-1))
        if self.mcp:
            reach = CONCAVITY * self.alpha * self.l1_ratio
            sizes = sizes.clip(max=reach) * (1 - sizes.clip(max=reach) / (2 * reach))
        return self.l1_ratio * sizes.sum(-1) + (1 - self.l1_ratio) * (coef**2).sum(-1) / 2

    def mean_loss(self, scores: np.ndarray) -> np.ndarray:
        """Over the last axis, which is the rows. For softmax, the scores are (classes, rows)."""
        match self.loss:
            case "squared":
                losses = (scores - self.y) ** 2 / 2
            case "logistic":
                losses = np.logaddexp(0, -self.y * scores)
            case "hinge":
                losses = np.maximum(0, 1 - self.y * scores)
            case "squared_hinge":
                losses = np.maximum(0, 1 - self.y * scores) ** 2
            case "quantile":
                losses = np.maximum(QUANTILE * (self.y - scores), (1 - QUANTILE) * (scores - self.y))
            case "tweedie":
                a, b = 2 - POWER, POWER - 1
                losses = np.exp(a * scores) / a + self.y * np.exp(-b * scores) / b - self.y**a / (a * b)
            case "softmax":
                losses = special.logsumexp(scores, axis=0) - scores[self.y.astype(int), np.arange(len(self.y))]
        return losses.mean(-1)


def zeroing_alpha(x: Matrix, y: np.ndarray, loss: Loss) -> float:
    """The smallest alpha at which every coefficient of an L1 model is zero. For the hinge, only its order of size."""
    if loss == "quantile":  # its slope depends only on the side of the quantile that a target is on
        y = (y > np.quantile(y, QUANTILE)).astype(float)
    targets = (y[:, None] == np.unique(y)).astype(float) if loss == "softmax" else y
    factor = y.mean() ** (1 - POWER) if loss == "tweedie" else {"logistic": 0.5, "squared_hinge": 2}.get(loss, 1)
    residual = (targets - targets.mean(0)) * factor
    return float(np.abs(x.T @ residual).max() / len(y))


def load(name: str, folder: Path | str) -> Problem:
    """One of SHAPES, or the LIBSVM file of that name in the folder."""
    folder = Path(folder)
    if name in LARGE:
        return large(name, folder)
    if name in AWKWARD:
        return awkward(name)
    if name in _GENERATED:
        features, loss, nonzeros, share = _GENERATED[name]
        rng = np.random.default_rng(0)
        x = features(rng)
        y = _targets(rng, x, loss, nonzeros)
        return Problem(name, x, y, loss, share * zeroing_alpha(x, y, loss), mcp=name.endswith("_mcp"))
    if name == "news20":
        x, y = _news(folder)
        return Problem(name, x, np.where(y > 10, 1.0, -1.0), "logistic", 8e-5)
    x, y = _read(folder / name)
    loss = "logistic" if len(np.unique(y)) == 2 else "squared"
    if loss == "logistic":
        y = np.where(y == y.max(), 1.0, -1.0)
    return Problem(name, x, y, loss, _ALPHAS.get(name) or 0.01 * zeroing_alpha(x, y, loss))


def large(name: str, folder: Path, **sizes: int) -> Problem:
    """One of LARGE. The sizes go to its generator: `rows`, `columns` and, for softmax, `classes`.

    The text shapes are the folder's news20.bz2, and take none.
    """
    if sizes and name.startswith("text_"):
        raise ValueError(f"{name} is read from news20.bz2, and has one size only.")

    def classifier(x: Matrix, y: np.ndarray, loss: Loss, c: float, l1_ratio: float = 0.0) -> Problem:
        # liblinear, the peer to beat on the SVMs, has no free intercept.
        return Problem(name, x, y, loss, 1 / (c * len(y)), l1_ratio, fit_intercept="hinge" not in loss)

    def regression(x: Matrix, y: np.ndarray, share: float, l1_ratio: float) -> Problem:
        return Problem(name, x, y, "squared", share * zeroing_alpha(x, y, "squared"), l1_ratio)

    def topics() -> tuple[Matrix, np.ndarray]:
        x, y = _news(folder)
        return x, np.unique(y, return_inverse=True)[1].astype(float)

    def sides() -> tuple[Matrix, np.ndarray]:
        """Related groups have neighbouring numbers, so dealing them out in turn makes the two sides hard to part."""
        x, y = topics()
        return x, (-1.0) ** y

    return {
        "digit_softmax": lambda: classifier(*generators.digit_pairs(**sizes), "softmax", c=1),
        "embedding_softmax": lambda: classifier(*generators.embeddings(**sizes), "softmax", c=1),
        "text_softmax": lambda: classifier(*topics(), "softmax", c=10),
        "text_svm": lambda: classifier(*sides(), "squared_hinge", c=1),
        "text_hinge": lambda: classifier(*sides(), "hinge", c=1),
        "text_weak_l1": lambda: classifier(*sides(), "logistic", c=100, l1_ratio=1.0),
        "click_ridge": lambda: classifier(*generators.click_log(**sizes), "logistic", c=1),
        "click_l1": lambda: classifier(*generators.click_log(**sizes), "logistic", c=0.3, l1_ratio=1.0),
        "dense_enet": lambda: regression(*generators.correlated_regression(**sizes), share=1e-3, l1_ratio=0.5),
        "interactions": lambda: regression(*generators.table_products(**sizes), share=1e-4, l1_ratio=1.0),
    }[name]()


def awkward(name: str, **sizes: int) -> Problem:
    """One of AWKWARD: shapes that are hard for their order, their conditioning or their kinks, more than their size.

    The sizes go to its generator.
    """

    def svm(loss: Loss) -> Problem:
        x, y = generators.sorted_corpus(**sizes)
        return Problem(name, x, y, loss, 1 / len(y), l1_ratio=0.0, fit_intercept=False)

    def l1(x: Matrix, y: np.ndarray, loss: Loss, share: float, group_size: int = 1) -> Problem:
        return Problem(name, x, y, loss, share * zeroing_alpha(x, y, loss), group_size=group_size)

    def sides() -> tuple[np.ndarray, np.ndarray]:
        x, y = generators.noisy_plane(**sizes)
        return x, np.where(y > 0, 1.0, -1.0)

    return {
        "sorted_svm": lambda: svm("squared_hinge"),
        "sorted_hinge": lambda: svm("hinge"),
        "common_factor": lambda: l1(*generators.market_returns(**sizes), "logistic", share=0.005),
        "l1_hinge": lambda: l1(*sides(), "hinge", share=0.003),
        "l1_quantile": lambda: l1(*generators.noisy_plane(**{"rows": 6000, "columns": 100} | sizes), "quantile", 0.01),
        "many_groups": lambda: l1(*generators.grouped_regression(**sizes), "squared", share=0.002, group_size=5),
        "small_classes": lambda: l1(*generators.portraits(**sizes), "softmax", share=0.01),
        "outlier_products": lambda: l1(*generators.skewed_products(**sizes), "squared", share=2e-4),
    }[name]()


@lru_cache(maxsize=1)  # five problems share it
def _news(folder: Path) -> tuple[sparse.csr_matrix, np.ndarray]:
    x, y = _read(folder / "news20.bz2")
    return normalize(x), y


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
    if loss == "tweedie":  # the sum of a few claims, and most often of none
        return rng.gamma(rng.poisson(0.2 * np.exp(scores / 4)), 100 * np.exp(scores / 4))
    return scores + rng.standard_normal(rows)


_ALPHAS = {"a9a": 1e-4, "w8a": 5e-6}

# The features, the loss, the true model's non-zeros, and alpha as a share of the one that zeroes the model.
_GENERATED: dict[str, tuple[Callable[[np.random.Generator], Matrix], Loss, int, float]] = {
    "tall_logistic": (lambda rng: gaussian(rng, 200_000, 500, 0.9), "logistic", 50, 0.001),
    "tall_lasso": (lambda rng: gaussian(rng, 200_000, 500, 0.9), "squared", 50, 0.001),
    "wide_lasso": (lambda rng: gaussian(rng, 1_000, 20_000, 0.5), "squared", 50, 0.05),
    "square_logistic": (lambda rng: gaussian(rng, 10_000, 2_000, 0.9), "logistic", 100, 0.01),
    "sparse_lasso": (lambda rng: _power_law(rng, 200_000, 50_000, 30), "squared", 5_000, 0.001),
    "narrow_logistic": (lambda rng: gaussian(rng, 1_000_000, 30, 0.5), "logistic", 10, 0.001),
    "claims_tweedie": (lambda rng: generators.click_log(600_000, 400)[0], "tweedie", 100, 0.001),
    "dense_tweedie": (lambda rng: gaussian(rng, 200_000, 100, 0.7), "tweedie", 30, 0.001),
    "wide_mcp": (lambda rng: gaussian(rng, 1_000, 20_000, 0.5), "squared", 50, 0.1),
    "tall_mcp": (lambda rng: gaussian(rng, 50_000, 1_000, 0.7), "squared", 100, 0.02),
}
