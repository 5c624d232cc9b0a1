from dataclasses import replace
from functools import partial
from numbers import Integral
from os import PathLike
from typing import Any, Self

import numpy as np

from torch_adadmm.data import Rows
from torch_adadmm.errors import InputError
from torch_adadmm.estimators.fold_scorer import mean_squared_errors
from torch_adadmm.estimators.inputs import row_weights, targets, training_features
from torch_adadmm.estimators.regressor import Regressor
from torch_adadmm.estimators.routing import Router
from torch_adadmm.estimators.splits import make_folds
from torch_adadmm.estimators.watching import keeps_model
from torch_adadmm.problems.linear.supervised import Supervised, coefficients
from torch_adadmm.problems.selection.fold_paths import Grid, cross_validate, on_workers
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.result import PathPoint, combined
from torch_adadmm.run.settings import Settings, check_count, check_number


class ElasticNetCV(Router, Regressor):
    """An ElasticNet whose alpha and l1_ratio have the least mean squared error under cross-validation.

    `l1_ratio` is a number or a list. `alphas` is a list, or how many to try between the smallest that zeroes the model
    and `eps` times that. A fit leaves `alpha_`, `l1_ratio_`, `alphas_` and `mse_path_` (alphas, folds). With several
    ratios, `mse_path_` has a first axis for them, and so has `alphas_` unless it was given. `coef_path_` (alphas,
    features) is sparse, and is that of the chosen ratio. The workers start and load once.
    """

    l1_ratio: Any
    eps: float
    alphas: Any
    n_alphas: int | None
    cv: Any

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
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
        replicas: int = 1,
        backend: str = "gloo",
        log_dir: str | PathLike[str] | None = None,
        method: str = "auto",
        time_limit: float | None = None,
    ) -> None:
        self._keep(locals())

    @keeps_model
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any) -> Self:
        with self._group() as group:
            (for_splitter, _), ratios = self._route_fit(sample_weight, groups, params), self._ratios()
            x = training_features(group, self, X)
            y, weights = targets(self, y, x.shape[0], numeric=True), row_weights(group, sample_weight, x.shape[0])
            training, held_out = make_folds(group, self.cv, y, for_splitter, stratified=False)
            rows, paths, means, reports = Rows(x, y, weights, training), [], [], []
            score = partial(mean_squared_errors, group, rows, held_out)
            with self._workers(group, rows, **self._problem(ratios[0])) as (worker_group, settings):
                for ratio in ratios:
                    mix = replace(settings, problem=replace(settings.problem, l1_ratio=ratio))
                    path = worker_group.lead(partial(self._path, mix))
                    grid = Grid.shared(mix, np.array([point.alpha for point in path]), len(held_out))
                    validation = cross_validate([grid], on_workers(worker_group, ()), score)
                    paths.append(path)
                    means.append(validation.scores[:, 0].T)
                    reports += [point.report for point in path]
                    reports += [point.report for fold in validation.paths for point in fold.points]
                number, place = divmod(int(np.mean(means, 2).argmin()), len(path))
                best = paths[number][place].fit()
                worker_group.observer.chosen(best.report)
        self._heed(combined(reports))
        grids, several = np.array([[point.alpha for point in path] for path in paths]), len(ratios) > 1
        self.mse_path_ = np.array(means) if several else means[0]
        self.alphas_ = grids if several and not np.ndim(self.alphas) else grids[0]
        self.alpha_, self.l1_ratio_, self.coef_path_ = best.alpha, ratios[number], coefficients(paths[number])
        self.coef_, self.intercept_ = best.coef, float(best.intercept)
        self.dual_gap_, self.n_iter_ = best.report.gap, reports[-1].iterations
        return self

    def _ratios(self) -> list[float]:
        ratios = np.ravel(self.l1_ratio).tolist()
        for ratio in ratios or [self.l1_ratio]:
            check_number("l1_ratio", ratio, 0, 1)
        return ratios

    def _path(self, settings: Settings, cluster: Cluster) -> list[PathPoint]:
        """On all rows."""
        whole = Supervised(cluster, settings, (), path=True)
        return whole.path(self._grid(whole.alpha_max(), settings.problem.l1_ratio))

    def _grid(self, alpha_max: float, l1_ratio: float) -> list[float]:
        """`alpha_max` zeroes a lasso."""
        wanted = 100 if self.alphas is None else self.alphas
        if isinstance(wanted, Integral):
            check_count("alphas", count := self.n_alphas or wanted)
            check_number("eps", self.eps, 0, 1, above=True)
            if not l1_ratio:
                raise InputError("With l1_ratio=0 no alpha zeroes the model, so a grid has no start. List the alphas.")
            return ((alpha_max or 1.0) / l1_ratio * np.geomspace(1, self.eps, int(count))).tolist()
        alphas = np.asarray(wanted, float)
        if alphas.ndim != 1 or not alphas.size or not (np.isfinite(alphas) & (alphas >= 0)).all():
            raise InputError(f"alphas must be a count, or a list of numbers of at least 0, not {wanted!r}.")
        return sorted(alphas.tolist(), reverse=True)
