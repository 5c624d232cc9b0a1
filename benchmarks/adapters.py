"""How each single-machine solver is called.

An adapter imports its library and lays the data out as that library prefers, neither of which is timed. It returns
the fit, which is. Imports are local because no environment holds all of these libraries.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, sparse

from benchmarks import linear_programs
from benchmarks.problems import CONCAVITY, POWER, QUANTILE, Matrix, Problem, zeroing_alpha

Model = tuple[np.ndarray, float | np.ndarray]  # coefficients and intercept, for softmax with the classes first
Fit = Callable[..., Model]  # takes a tolerance, and a setting as keywords

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

# Iteration limits are put out of reach, so that the tolerance alone decides when a solver stops.
UNLIMITED = 1_000_000


def ours(problem: Problem) -> Fit:
    """A tolerance of None is the estimator's default."""
    from torch_adadmm import ElasticNet, Lasso, LinearSVC, LogisticRegression, SparseClassifier, SparseRegressor

    kind: Callable[..., Any]
    if problem.mcp:
        kind = partial(SparseRegressor, penalty="mcp", concavity=CONCAVITY, alpha=problem.alpha)
    elif problem.group_size > 1:
        groups = np.arange(problem.x.shape[1]) // problem.group_size
        kind = partial(SparseRegressor, penalty="group_lasso", groups=groups, alpha=problem.alpha)
    elif problem.loss == "quantile":
        kind = partial(SparseRegressor, loss="quantile", quantile=QUANTILE, alpha=problem.alpha)
    elif problem.loss == "hinge" and problem.l1_ratio == 1:
        kind = partial(SparseClassifier, loss="hinge", alpha=problem.alpha)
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
    weights = np.sqrt(problem.group_sizes)
    family, y = (glm.binomial, (problem.y + 1) / 2) if problem.loss == "logistic" else (glm.gaussian, problem.y)
    if problem.loss == "softmax":
        family, y = glm.multinomial, np.eye(problem.outputs)[problem.y.astype(int)]

    def solve(alphas: np.ndarray, threads: int, **tolerances: float) -> tuple[sparse.csr_matrix, np.ndarray]:
        state = grpnet(
            wrap(x, method="naive", n_threads=threads),
            family(y),
            lmda_path=alphas / problem.outputs,  # it divides the softmax loss by the number of classes
            alpha=problem.l1_ratio,
            groups=np.arange(0, x.shape[1], problem.group_size),
            penalty=weights,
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
    from skglm import ElasticNet, GroupLasso, Lasso, LinearSVC, MCPRegression, SparseLogisticRegression

    x = _by_column(problem.x)
    if problem.loss == "hinge":  # it solves the dual, whose columns are the rows
        kind, x = partial(LinearSVC, C=_inverse_penalty(problem), fit_intercept=False), problem.x
    elif problem.loss == "logistic":
        kind = partial(SparseLogisticRegression, **_elastic_net(problem))
    elif problem.group_size > 1:
        groups = {"groups": problem.group_sizes.tolist(), "weights": np.sqrt(problem.group_sizes)}
        kind = partial(GroupLasso, **groups, alpha=problem.alpha, fit_intercept=problem.fit_intercept)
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


def saga(problem: Problem) -> Fit:
    """scikit-learn's only solver for the softmax loss with an L1 penalty."""
    from sklearn.linear_model import LogisticRegression

    shared = {"C": _inverse_penalty(problem), "l1_ratio": problem.l1_ratio, "fit_intercept": problem.fit_intercept}
    kind = partial(LogisticRegression, solver="saga", max_iter=UNLIMITED, random_state=0, **shared)
    return lambda tol: _fitted(kind(tol=tol), problem.x, problem.y)


def bounded_lbfgs(problem: Problem) -> Fit:
    """SciPy's L-BFGS-B on an L1 softmax with intercepts, which is smooth in the positive and negative parts of coef."""
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController()
    x, classes = problem.x, problem.outputs
    own_class = np.arange(len(problem.y)), problem.y.astype(int)
    parts = 2 * classes * x.shape[1]
    bounds = optimize.Bounds(np.repeat([0, -np.inf], [parts, classes]), np.inf)

    def model(variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        positive, negative = variables[:parts].reshape(2, classes, -1)
        return positive - negative, variables[parts:]

    def objective_and_gradient(variables: np.ndarray) -> tuple[float, np.ndarray]:
        coef, intercept = model(variables)
        scores = x @ coef.T + intercept
        scores -= scores.max(1, keepdims=True)
        slopes = np.exp(scores)
        totals = slopes.sum(1)
        slopes /= totals[:, None]
        slopes[own_class] -= 1
        gradient = (slopes.T @ x).ravel() / len(totals)
        objective = np.mean(np.log(totals) - scores[own_class]) + problem.alpha * variables[:parts].sum()
        return objective, np.concatenate([problem.alpha + gradient, problem.alpha - gradient, slopes.mean(0)])

    def fit(tol: float, threads: int) -> Model:
        options = {"gtol": tol, "ftol": 0, "maxiter": UNLIMITED, "maxfun": UNLIMITED}
        start = np.zeros(parts + classes)
        with pools.limit(limits=threads):
            found = optimize.minimize(
                objective_and_gradient, start, method="L-BFGS-B", jac=True, bounds=bounds, options=options
            )
        return model(found.x)

    return fit


def highs(problem: Problem) -> Fit:
    """The hinge or the quantile loss with an L1 penalty, as a linear program. Posing it is not timed."""
    if problem.loss == "hinge":
        slopes = np.minimum(problem.y, 0), np.maximum(problem.y, 0)
    else:
        slopes = np.full_like(problem.y, QUANTILE - 1), np.full_like(problem.y, QUANTILE)
    program = linear_programs.DualProgram(problem.x, problem.y, slopes, sparse.identity(problem.x.shape[1]))
    return lambda tol, method: program.solve(problem.alpha, method, tol)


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
