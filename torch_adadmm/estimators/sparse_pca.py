from os import PathLike
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted

from torch_adadmm.data import Rows
from torch_adadmm.estimators.agreement import is_single
from torch_adadmm.estimators.base import AdmmEstimator
from torch_adadmm.estimators.inputs import on_host, training_features
from torch_adadmm.estimators.watching import keeps_model
from torch_adadmm.linalg.matrices.build import as_matrix, as_tensor, is_half
from torch_adadmm.problems.sparse_pca import fit_sparse_pca
from torch_adadmm.run.groups.process_group import add_each
from torch_adadmm.run.settings import check_count, check_number


class SparsePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, AdmmEstimator):
    """Each component minimises −mean (x·w)² + alpha·‖w‖₁ on centred columns, subject to ‖w‖₂ ≤ 1, once the earlier
    ones have been projected out. With alpha=0 they are the principal components.

    scikit-learn's namesake solves another problem, that of a sparse dictionary, so its alpha does not carry over.
    Here the default is 0.01 of the largest variance of a column, and `transform` is the plain product with the
    components. The problem is not convex: `tol` and `dual_gap_` are a KKT residual.
    """

    n_components: int | None
    alpha: float | None
    warm_start: bool
    components_: np.ndarray

    def __init__(
        self,
        n_components: int | None = None,
        *,
        alpha: float | None = None,
        ridge_alpha: float = 0.01,
        max_iter: int = 100_000,
        tol: float = 1e-6,
        method: str = "lars",
        n_jobs: int | None = None,
        verbose: Any = False,
        random_state: Any = None,
        warm_start: bool = False,
        workers: int | str = "auto",
        rho: float | str = "auto",
        gamma: float | str = 0.0,
        tau: int | str = "auto",
        device: str = "auto",
        transport: str = "threads",
        replicas: int = 1,
        backend: str = "gloo",
        log_dir: str | PathLike[str] | None = None,
        time_limit: float | None = None,
    ) -> None:
        self._keep(locals())

    def _method(self) -> str:
        """scikit-learn's values choose among its own solvers."""
        return "auto" if self.method in ("lars", "cd") else self.method

    @keeps_model
    def fit(self, X: Any, y: Any = None) -> Self:
        with self._group() as group:
            x = training_features(group, self, X)
            sums = _column_sums(x)
            rows, total = group.combine((x.shape[0], sums.ravel()), add_each)
            count = min(rows, x.shape[1]) if self.n_components is None else self.n_components
            check_count("n_components", count)
            if self.alpha is not None:
                check_number("alpha", self.alpha, 0)
            start = list(self.components_) if self.warm_start and hasattr(self, "components_") else []
            problem: dict[str, Any] = {"loss": "variance", "alpha": self.alpha, "components": count}
            with self._workers(group, Rows(x, np.zeros(x.shape[0])), start, **problem) as (worker_group, settings):
                fit = worker_group.lead(lambda cluster: fit_sparse_pca(cluster, settings, ()))
                worker_group.observer.chosen(fit.report)
        self._heed(fit.report)
        self.components_, self.n_components_, self.alpha_ = np.atleast_2d(fit.coef), count, fit.alpha
        self.mean_ = total / rows
        self.dual_gap_, self.n_iter_ = fit.report.gap, max(1, fit.report.iterations)
        return self

    def transform(self, X: Any) -> Any:
        return self._scores(X)

    def _linear(self) -> tuple[np.ndarray, Any]:
        check_is_fitted(self, "components_")
        return self.components_, -self.components_ @ self.mean_

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The nearest point to the mean that has these scores."""
        check_is_fitted(self)
        return check_array(on_host(X)) @ np.linalg.pinv(self.components_).T + self.mean_

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)


def _column_sums(x: Any) -> np.ndarray:
    if not (isinstance(x, torch.Tensor) or is_half(x)):
        return np.asarray(x.sum(0, dtype=np.float64))
    matrix = as_matrix(x, "float32" if is_single(x) else "float64", as_tensor(x).device)
    ones = torch.ones(x.shape[0], dtype=torch.float64, device=matrix.device)
    return matrix.transposed_times(ones, precise=True).cpu().numpy()
