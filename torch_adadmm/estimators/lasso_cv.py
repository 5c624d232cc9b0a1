from numbers import Integral
from typing import Any, Self

import numpy as np

from torch_adadmm.errors import InputError
from torch_adadmm.estimators.inputs import features, on_host, row_weights, targets
from torch_adadmm.estimators.regressor import Regressor
from torch_adadmm.estimators.splits import make_folds
from torch_adadmm.problems.supervised import PathPoint, Supervised, coefficients
from torch_adadmm.run.result import combined
from torch_adadmm.run.settings import check_count, check_number


class LassoCV(Regressor):
    """A Lasso whose alpha has the least mean squared error under cross-validation. The workers start and load once.

    `alphas` is a list, or how many to try between the smallest that zeroes the model and `eps` times that.
    A fit leaves `alpha_`, `alphas_`, `mse_path_` (alphas, folds) and `coef_path_` (alphas, features), which is sparse.
    """

    eps: float
    alphas: Any
    n_alphas: int | None
    cv: Any

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        n_alphas: int | None = None,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 100_000,
        tol: float = 1e-4,
        copy_X: bool = True,
        cv: Any = None,
        verbose: Any = False,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        workers: int | str = "auto",
        rho: float | str = "auto",
        gamma: float | str = 0.0,
        tau: int | str = "auto",
        device: str = "auto",
        transport: str = "threads",
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        x = features(self, X, fitting=True)
        y, weights = targets(self, y, x.shape[0], numeric=True), row_weights(sample_weight, x.shape[0])
        training, held_out = make_folds(self.cv, y, groups, stratified=False)
        with self._workers(x, y, weights, training=training, **self._problem(1.0)) as (cluster, settings):
            whole = Supervised(cluster, settings, (), path=True)
            alphas = self._grid(whole.alpha_max())
            path = whole.path(alphas)
            folds = [Supervised(cluster, settings, (), fold, path=True).path(alphas) for fold in range(len(held_out))]
        self._heed(combined([point.report for points in (path, *folds) for point in points]))
        self.mse_path_ = np.array(
            [_errors(points, x, y, weights, rows) for points, rows in zip(folds, held_out, strict=True)]
        ).T
        best = path[int(self.mse_path_.mean(1).argmin())].fit()
        self.alphas_, self.alpha_ = np.array(alphas), best.alpha
        self.coef_path_ = coefficients(path)
        self.coef_, self.intercept_ = best.coef, float(best.intercept)
        self.dual_gap_, self.n_iter_ = best.report.gap, folds[-1][-1].report.iterations
        return self

    def _grid(self, alpha_max: float) -> list[float]:
        wanted = 100 if self.alphas is None else self.alphas
        if isinstance(wanted, Integral):
            check_count("alphas", count := self.n_alphas or wanted)
            check_number("eps", self.eps, 0, 1, above=True)
            return ((alpha_max or 1.0) * np.geomspace(1, self.eps, int(count))).tolist()
        alphas = np.asarray(wanted, float)
        if alphas.ndim != 1 or not alphas.size or not (np.isfinite(alphas) & (alphas >= 0)).all():
            raise InputError(f"alphas must be a count, or a list of numbers of at least 0, not {wanted!r}.")
        return sorted(alphas.tolist(), reverse=True)


def _errors(path: list[PathPoint], x: Any, y: np.ndarray, weights: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    coefs, intercepts = coefficients(path), np.concatenate([point.intercept for point in path])
    residuals = on_host(x[rows]) @ coefs.toarray().T + intercepts - y[rows, None]
    if weights is not None and not weights[rows].any():
        return np.zeros(len(path))  # such a fold says nothing for any alpha
    return np.average(residuals**2, 0, None if weights is None else weights[rows])
