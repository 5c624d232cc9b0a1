"""How each single-machine solver is called.

An adapter imports its library and lays the data out as that library prefers, neither of which is timed. It returns
the fit, which is. Imports are local because no environment holds all of these libraries.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.problems import CONCAVITY, POWER, Matrix, Problem, zeroing_alpha

Model = tuple[np.ndarray, float | np.ndarray]  # coefficients and intercept, for softmax with the classes first
Fit = Callable[..., Model]  # takes a tolerance, and a setting as keywords

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

# Iteration limits are put out of reach, so that the tolerance alone decides when a solver stops.
UNLIMITED = 1_000_000


def ours(problem: Problem) -> Fit:
    """A tolerance of None is the estimator's default."""
    from torch_adadmm import ElasticNet, Lasso, LinearSVC, LogisticRegression, SparseRegressor

    kind: Callable[..., Any]
    if problem.mcp:
        kind = partial(SparseRegressor, penalty="mcp", concavity=CONCAVITY, alpha=problem.alpha)
    elif problem.loss == "tweedie":
        kind = partial(SparseRegressor, loss="tweedie", power=POWER, alpha=problem.alpha, l1_ratio=problem.l1_ratio)
    elif problem.loss == "squared" and problem.l1_ratio == 1:
        kind = partial(Lasso, alpha=problem.alpha)
    elif problem.loss == "squared":
        kind = partial(ElasticNet, alpha=problem.alpha, l1_ratio=problem.l1_ratio)
    elif problem.loss in ("logistic", "softmax"):
        kind = partial(LogisticRegression, C=_inverse_penalty(problem), l1_ratio=problem.l1_ratio)
    else:
        kind = partial(LinearSVC, _norm(problem), problem.loss, C=_inverse_penalty(problem))

    def fit(tol: float | None) -> Model:
        tolerance: dict[str, Any] = {} if tol is None else {"tol": tol}
        estimator = kind(fit_intercept=problem.fit_intercept, workers=2, **tolerance)
        return _fitted(estimator, problem.x, problem.y)

    return fit


def adelie(problem: Problem) -> Fit:
    solve = adelie_path(problem)
    # No alpha zeroes a ridge model.
    largest = zeroing_alpha(problem.x, problem.y, problem.loss) / problem.l1_ratio if problem.l1_ratio else None

    def fit(tol: float, path: int, threads: int) -> Model:
        alphas = np.geomspace(problem.alpha, largest or 1000 * problem.alpha, path, endpoint=False)
        coefs, intercepts = solve(alphas, threads, tol=tol, irls_tol=tol)
        return coefs[-1].toarray().reshape(-1, problem.outputs).T, intercepts[-1]

    return fit


def adelie_path(problem: Problem) -> Callable[..., tuple[sparse.csr_matrix, np.ndarray]]:
    """Its models are in the order of descending alpha."""
    from adelie import glm, grpnet, matrix

    x = _by_column(problem.x)
    wrap = matrix.sparse if sparse.issparse(x) else matrix.dense
    family, y = (glm.binomial, (problem.y + 1) / 2) if problem.loss == "logistic" else (glm.gaussian, problem.y)
    if problem.loss == "softmax":
        family, y = glm.multinomial, np.eye(problem.outputs)[problem.y.astype(int)]

    def solve(alphas: np.ndarray, threads: int, **tolerances: float) -> tuple[sparse.csr_matrix, np.ndarray]:
        state = grpnet(
            wrap(x, method="naive", n_threads=threads),
            family(y),
            lmda_path=alphas / problem.outputs,  # it divides the softmax loss by the number of classes
            alpha=problem.l1_ratio,
            penalty=np.ones(x.shape[1]),
            intercept=problem.fit_intercept,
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
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    _check_gram_fits(problem)
    x = _by_column(problem.x)
    family, y = ("binomial", (problem.y + 1) / 2) if problem.loss == "logistic" else ("normal", problem.y)
    family = TweedieDistribution(POWER) if problem.loss == "tweedie" else family

    def fit(tol: float, **setting: Any) -> Model:
        estimator = GeneralizedLinearRegressor(
            family=family, **_elastic_net(problem), gradient_tol=tol, max_iter=10_000, **setting
        )
        return _fitted(estimator, x, y)

    return fit


def skglm(problem: Problem) -> Fit:
    from skglm import ElasticNet, Lasso, LinearSVC, MCPRegression, SparseLogisticRegression

    x = _by_column(problem.x)
    if problem.loss == "hinge":  # it solves the dual, whose columns are the rows
        kind, x = partial(LinearSVC, C=_inverse_penalty(problem), fit_intercept=False), problem.x
    elif problem.loss == "logistic":
        kind = partial(SparseLogisticRegression, **_elastic_net(problem))
    elif problem.mcp:
        kind = partial(MCPRegression, alpha=problem.alpha, gamma=CONCAVITY, fit_intercept=problem.fit_intercept)
    elif problem.l1_ratio == 1:
        kind = partial(Lasso, alpha=problem.alpha, fit_intercept=problem.fit_intercept)
    else:
        kind = partial(ElasticNet, **_elastic_net(problem))
    return lambda tol: _fitted(kind(tol=tol, max_iter=10_000), x, problem.y)


def liblinear(problem: Problem) -> Fit:
    """It penalises the intercept, as the coefficient of a column of intercept_scaling; a large one hides that."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.svm import LinearSVC

    if problem.loss == "logistic":
        kind = partial(LogisticRegression, l1_ratio=problem.l1_ratio, solver="liblinear")
    else:
        kind = partial(LinearSVC, _norm(problem), problem.loss)
    shared = {"C": _inverse_penalty(problem), "fit_intercept": problem.fit_intercept, "random_state": 0}

    def fit(tol: float, **setting: Any) -> Model:
        return _fitted(kind(tol=tol, max_iter=UNLIMITED, **shared, **setting), problem.x, problem.y)

    return fit


def coordinate_descent(problem: Problem) -> Fit:
    """scikit-learn's."""
    from sklearn.linear_model import ElasticNet

    x = _by_column(problem.x)

    def fit(tol: float, **setting: Any) -> Model:
        estimator = ElasticNet(**_elastic_net(problem), tol=tol, max_iter=UNLIMITED, random_state=0, **setting)
        return _fitted(estimator, x, problem.y)

    return fit


def smooth_logistic(solver: str, problem: Problem) -> Fit:
    """One of scikit-learn's solvers for the logistic and softmax losses with a ridge penalty."""
    from sklearn.linear_model import LogisticRegression
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController()
    kind = partial(LogisticRegression, C=_inverse_penalty(problem), fit_intercept=problem.fit_intercept, solver=solver)

    def fit(tol: float, threads: int) -> Model:
        with pools.limit(limits=threads):
            return _fitted(kind(tol=tol, max_iter=UNLIMITED), problem.x, problem.y)

    return fit


def _fitted(estimator: Any, x: Any, y: np.ndarray) -> Model:
    estimator.fit(x, y)
    return estimator.coef_, estimator.intercept_


def _inverse_penalty(problem: Problem) -> float:
    return 1 / (problem.alpha * len(problem.y))


def _elastic_net(problem: Problem) -> dict[str, Any]:
    return {"alpha": problem.alpha, "l1_ratio": problem.l1_ratio, "fit_intercept": problem.fit_intercept}


def _norm(problem: Problem) -> str:
    return {0.0: "l2", 1.0: "l1"}[problem.l1_ratio]


def _by_column(x: Matrix) -> np.ndarray | sparse.csc_matrix:
    return x.tocsc() if sparse.issparse(x) else np.asfortranarray(x)


def _check_gram_fits(problem: Problem) -> None:
    """Refuse here, since the system would grant the allocation and later kill a process of its own choosing."""
    needed = 8 * problem.x.shape[1] ** 2
    if needed > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 10:
        raise MemoryError(f"needs a columns × columns matrix of {needed / 1e9:.0f} GB")
