"""Pairs of settings of which one should cost no more than so many times the other."""

from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks import generators
from benchmarks.problems import zeroing_alpha
from benchmarks.studies.study import Table
from benchmarks.timing import repeated
from torch_adadmm import Lasso, SparseRegressor


def table(repeats: int, limit: float) -> Table:
    return Table(
        "One setting over another, on a cross-validated lasso of a small table and on a lasso with nearly as many "
        f"non-zeros as rows. The median of {repeats}, or of as many as fit into --limit. Iterations are `n_iter_`.",
        ["settings", "first, s", "second, s", "ratio", "first's iterations", "second's iterations", "their ratio"],
        [long_path(repeats, limit), loose_tolerance(repeats, limit)],
    )


def long_path(repeats: int, limit: float, rows: int = 1400, columns: int = 12) -> list[str | float]:
    x, y = generators.noisy_plane(rows, columns)
    long, short = (partial(SparseRegressor(alpha="cv", path_length=length).fit, x, y) for length in (500, 50))
    return ["500 alphas over 50", *_compare(long, short, repeats, limit)]


def loose_tolerance(repeats: int, limit: float, rows: int = 500, columns: int = 2000) -> list[str | float]:
    x, y = generators.correlated_regression(rows, columns)
    alpha = 1e-3 * zeroing_alpha(x, y, "squared")
    loose, tight = (partial(Lasso(alpha=alpha, tol=tol).fit, x, y) for tol in (0.1, 1e-4))
    return ["tol=0.1 over tol=1e-4", *_compare(loose, tight, repeats, limit)]


def _compare(first: Callable[[], Any], second: Callable[[], Any], repeats: int, limit: float) -> list[float]:
    second()  # pays for lazy imports
    first_seconds, first_model = repeated(first, repeats, limit)
    second_seconds, second_model = repeated(second, repeats, limit)
    times = [first_seconds, second_seconds, first_seconds / second_seconds]
    return [*times, first_model.n_iter_, second_model.n_iter_, first_model.n_iter_ / max(1, second_model.n_iter_)]
