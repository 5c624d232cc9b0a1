"""How each single-machine solver is called.

An adapter imports its library and lays the data out as that library prefers, neither of which is timed. It returns
the fit, which is. Imports are local because no environment holds all of these libraries.
"""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.problems import Matrix, Problem, zeroing_alpha

Model = tuple[np.ndarray, float]  # coefficients, intercept
Fit = Callable[..., Model]  # takes a tolerance, and a setting as keywords

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

# Iteration limits are put out of reach, so that the tolerance alone decides when a solver stops.
UNLIMITED = 1_000_000


def ours(problem: Problem) -> Fit:
    from torch_adadmm import Lasso, LogisticRegression

    def fit(tol: float) -> Model:
        if problem.loss == "squared":
            estimator = Lasso(alpha=problem.alpha, tol=tol, workers=2)
        else:
            estimator = LogisticRegression(C=_inverse_penalty(problem), l1_ratio=1, tol=tol, workers=2)
        return _fitted(estimator, problem.x, problem.y)

    return fit


def adelie(problem: Problem) -> Fit:
    solve, largest = adelie_path(problem), zeroing_alpha(problem.x, problem.y, problem.loss)

    def fit(tol: float, path: int, threads: int) -> Model:
        alphas = np.geomspace(problem.alpha, largest, path, endpoint=False)
        coefs, intercepts = solve(alphas, threads, tol=tol, irls_tol=tol)
        return coefs[-1].toarray(), intercepts[-1]

    return fit


def adelie_path(problem: Problem) -> Callable[..., tuple[sparse.csr_matrix, np.ndarray]]:
    """Its models are in the order of descending alpha."""
    from adelie import glm, grpnet, matrix

    x = _by_column(problem.x)
    wrap = matrix.sparse if sparse.issparse(x) else matrix.dense
    family, y = (glm.binomial, (problem.y + 1) / 2) if problem.loss == "logistic" else (glm.gaussian, problem.y)

    def solve(alphas: np.ndarray, threads: int, **tolerances: float) -> tuple[sparse.csr_matrix, np.ndarray]:
        state = grpnet(
            wrap(x, method="naive", n_threads=threads),
            family(y),
            lmda_path=alphas,
            max_iters=UNLIMITED,
            n_threads=threads,
            early_exit=False,
            progress_bar=False,
            **tolerances,
        )
        if len(state.intercepts) < len(alphas):
            raise RuntimeError(state.error or "the path ended early")
        return state.betas, state.intercepts

    return solve


def glum(problem: Problem) -> Fit:
    from glum import GeneralizedLinearRegressor

    _check_gram_fits(problem)
    x = _by_column(problem.x)
    family, y = ("binomial", (problem.y + 1) / 2) if problem.loss == "logistic" else ("normal", problem.y)

    def fit(tol: float, **setting: Any) -> Model:
        estimator = GeneralizedLinearRegressor(
            family=family, alpha=problem.alpha, l1_ratio=1, gradient_tol=tol, max_iter=10_000, **setting
        )
        return _fitted(estimator, x, y)

    return fit


def skglm(problem: Problem) -> Fit:
    from skglm import Lasso, SparseLogisticRegression

    x = _by_column(problem.x)
    kind = SparseLogisticRegression if problem.loss == "logistic" else Lasso
    return lambda tol: _fitted(kind(alpha=problem.alpha, tol=tol, max_iter=10_000), x, problem.y)


def liblinear(problem: Problem) -> Fit:
    """It penalises the intercept, by alpha / intercept_scaling; a large scaling makes that negligible."""
    from sklearn.linear_model import LogisticRegression

    def fit(tol: float, intercept_scaling: float) -> Model:
        estimator = LogisticRegression(
            C=_inverse_penalty(problem),
            l1_ratio=1,
            solver="liblinear",
            tol=tol,
            intercept_scaling=intercept_scaling,
            max_iter=UNLIMITED,
            random_state=0,
        )
        return _fitted(estimator, problem.x, problem.y)

    return fit


def scikit_learn(problem: Problem) -> Fit:
    from sklearn.linear_model import Lasso

    x = _by_column(problem.x)

    def fit(tol: float, precompute: bool) -> Model:
        if precompute:
            _check_gram_fits(problem)
        return _fitted(Lasso(alpha=problem.alpha, tol=tol, precompute=precompute, max_iter=UNLIMITED), x, problem.y)

    return fit


def _fitted(estimator: Any, x: Any, y: np.ndarray) -> Model:
    estimator.fit(x, y)
    return estimator.coef_, estimator.intercept_


def _inverse_penalty(problem: Problem) -> float:
    return 1 / (problem.alpha * len(problem.y))


def _by_column(x: Matrix) -> np.ndarray | sparse.csc_matrix:
    return x.tocsc() if sparse.issparse(x) else np.asfortranarray(x)


def _check_gram_fits(problem: Problem) -> None:
    """Refuse here, since the system would grant the allocation and later kill a process of its own choosing."""
    needed = 8 * problem.x.shape[1] ** 2
    if needed > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 10:
        raise MemoryError(f"needs a columns × columns matrix of {needed / 1e9:.0f} GB")
