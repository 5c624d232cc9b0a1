"""Many targets in one fit, beside scikit-learn and himalaya."""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.model_selection import KFold
from sklearn.multiclass import OneVsRestClassifier

import torch_adadmm as ours
from benchmarks import generators
from benchmarks.environment import install_peers
from benchmarks.runner import PEERS_PYTHON
from benchmarks.studies.study import Plan, Table

Model = tuple[np.ndarray, np.ndarray]  # (targets, columns), and the intercepts
Fit = Callable[[], Model]
AGREEMENT = 1e-6
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8)
ALPHAS = 12  # of the cross-validation


def run(plan: Plan) -> Iterator[Table]:
    header = [
        "fit",
        "rows × columns × targets",
        "ours, s",
        "peer, s",
        "ours / peer",
        "our objective over the peer's, less 1",
    ]
    yield Table(
        "The peer at the quickest of its settings that comes within 10⁻⁶ of the best objective, and ours likewise.",
        header,
        [*_least_squares(plan), _labels(plan), *(_himalaya(plan) if plan.size == 1 else ())],
    )


def _responses(rows: int, columns: int, targets: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Embeddings, and targets that depend on a tenth of them, some far more clearly than others."""
    rng, (x, _) = np.random.default_rng(seed), generators.embeddings(rows, columns, 20)
    y = x @ (rng.normal(size=(columns, targets)) * (rng.random((columns, targets)) < 0.1))
    return x, y / (y.std(0) + 1e-9) + rng.uniform(0.3, 3, targets) * rng.normal(size=y.shape)


def _fitted(model: Any, x: np.ndarray, y: np.ndarray) -> Model:
    parts = getattr(model.fit(x, y), "estimators_", [model])
    return np.vstack([part.coef_ for part in parts]), np.hstack([part.intercept_ for part in parts])


def _timed(fit: Fit, repeats: int) -> tuple[float, Model]:
    seconds = [np.inf]
    while len(seconds) <= repeats and sum(seconds[1:]) < 4:
        start, model = time.perf_counter(), fit()
        seconds.append(time.perf_counter() - start)
    return min(seconds), model


def _race(
    name: str,
    x: np.ndarray,
    y: np.ndarray,
    objective: Callable[[Model], float],
    sides: list[list[list[Any]]],
    repeats: int,
) -> list[str | float]:
    """Each side has ladders of estimators, from a loose tolerance to a tight one. Ours is the first."""
    least = objective(_fitted(sides[0][0][-1], x, y))

    def climb(ladder: list[Any]) -> tuple[float, float]:
        model = next((one for one in ladder if objective(_fitted(one, x, y)) <= least * (1 + AGREEMENT)), ladder[-1])
        seconds, found = _timed(partial(_fitted, model, x, y), repeats)
        return seconds, objective(found)

    (seconds, own), (theirs, other) = (min(map(climb, side)) for side in sides)
    return [name, _shape(x, y), seconds, theirs, seconds / theirs, f"{own / other - 1:.0e}"]


def _shape(x: np.ndarray, y: np.ndarray) -> str:
    return f"{len(x):,} × {x.shape[1]:,} × {y.shape[1]:,}"


def _ladder(kind: Any, **keys: Any) -> list[Any]:
    return [kind(tol=tol, **keys) for tol in TOLERANCES]


def _least_squares(plan: Plan) -> Iterator[list[str | float]]:
    def objective(x: np.ndarray, y: np.ndarray, penalty: Callable[[np.ndarray], float]) -> Callable[[Model], float]:
        return lambda model: ((x @ model[0].T + model[1] - y) ** 2).sum() / (2 * len(y)) + penalty(model[0])

    for rows, columns, targets in ((8000, 512, 400), (1000, 2500, 200), (40_000, 256, 200)):
        x, y = _responses(plan.scaled(rows), plan.scaled(columns), plan.scaled(targets))
        ridge = objective(x, y, lambda coef: (coef**2).sum() / (2 * len(y)))  # noqa: B023
        yield _race("ridge", x, y, ridge, [[[ours.Ridge()]], [[linear_model.Ridge()]]], plan.repeats)
        alpha = 0.2 * np.median(np.abs((x - x.mean(0)).T @ y).max(0)) / len(y)
        lasso = objective(x, y, lambda coef: alpha * np.abs(coef).sum())  # noqa: B023
        peers = [_ladder(linear_model.Lasso, alpha=alpha, precompute=True, max_iter=10**5)]
        yield _race("lasso", x, y, lasso, [[_ladder(ours.Lasso, alpha=alpha)], peers], plan.repeats)
    x, y = _responses(plan.scaled(2000), plan.scaled(300), plan.scaled(100))
    alpha = 0.2 * np.linalg.norm((x - x.mean(0)).T @ y, axis=1).max() / len(y)
    sides = (
        [_ladder(ours.SparseRegressor, penalty="multi_task", alpha=alpha)],
        [_ladder(linear_model.MultiTaskLasso, alpha=alpha)],
    )
    coupled = objective(x, y, lambda coef: alpha * np.linalg.norm(coef, axis=0).sum())
    yield _race("multi-task lasso", x, y, coupled, list(sides), plan.repeats)


def _labels(plan: Plan) -> list[str | float]:
    x, y = _responses(plan.scaled(12_000), plan.scaled(384), 30)
    y = (y > np.quantile(y, np.linspace(0.5, 0.97, 30), axis=0).diagonal()).astype(int)

    def objective(model: Model) -> float:
        return float(np.logaddexp(0, (1 - 2 * y) * (x @ model[0].T + model[1])).sum() + (model[0] ** 2).sum() / 2)

    peers = [
        list(map(OneVsRestClassifier, _ladder(linear_model.LogisticRegression, solver=solver, max_iter=10**4)[2:]))
        for solver in ("lbfgs", "newton-cg")
    ]
    own = _ladder(ours.SparseClassifier, l1_ratio=0.0, alpha=1 / len(y))[1:]
    return _race("labels, logistic ridge", x, y, objective, [[own], peers], plan.repeats)


def _himalaya(plan: Plan) -> Iterator[list[str | float]]:
    """On its torch backend, the quicker on a CPU. It is pure Python, so it runs on this environment's numpy."""
    install_peers(distributed=False)
    sys.path += map(str, PEERS_PYTHON.parents[1].glob("lib/*/site-packages"))
    from himalaya import backend, ridge

    x, y = _responses(1500, 400, 20_000)
    folds = KFold(5)
    own = ours.SparseRegressor(l1_ratio=0.0, alpha="cv", folds=folds, path_length=ALPHAS)
    chosen = _timed(partial(_fitted, own, x, y), 1)
    alphas = len(y) * own.alpha_
    given = _timed(partial(_fitted, ours.Ridge(alphas), x, y), plan.repeats)

    def objective(model: Model, weights: np.ndarray) -> float:
        return float(((x @ model[0].T + model[1] - y) ** 2).sum() + weights @ (model[0] ** 2).sum(1))

    def peer(model: Any) -> Model:
        backend.set_backend("torch")
        return np.asarray(model.fit(x, y).coef_).T, np.asarray(model.intercept_)

    # With an alpha for each, it makes a matrix for every target of a batch, and small batches are the quickest.
    fixed = ridge.Ridge(alphas, fit_intercept=True, solver_params={"n_targets_batch": 4})
    seconds, model = _timed(partial(peer, fixed), 1)
    excess = objective(given[1], alphas) / objective(model, alphas) - 1
    yield ["ridge, a given alpha for each", _shape(x, y), given[0], seconds, given[0] / seconds, f"{excess:.0e}"]
    grid = len(y) * np.median(own.alphas_, 0)
    search = ridge.RidgeCV(
        grid, fit_intercept=True, cv=folds, solver_params={"n_targets_batch": 1000, "n_alphas_batch": 5}
    )
    seconds = _timed(partial(peer, search), 1)[0]
    excess = objective(chosen[1], alphas) / objective(model, alphas) - 1
    yield [
        f"ridge, the best of {ALPHAS} alphas for each",
        _shape(x, y),
        chosen[0],
        seconds,
        chosen[0] / seconds,
        f"{excess:.0e}",
    ]
