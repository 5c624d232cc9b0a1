from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin

from torch_adadmm.estimators.inputs import features, row_weights, targets
from torch_adadmm.estimators.regressor import Regressor
from torch_adadmm.problems.supervised import Supervised
from torch_adadmm.run.result import Fit
from torch_adadmm.run.settings import check_number


class ElasticNet(MultiOutputMixin, Regressor):
    """Minimises mean ½(y − x·w − b)² + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖₂²), as scikit-learn's does.

    `tol` and `dual_gap_` are relative to the objective. Each column of a 2-D y is fitted on its own.
    """

    alpha: float
    l1_ratio: float
    warm_start: bool
    dual_gap_: Any
    n_iter_: Any

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: Any = False,
        max_iter: int = 100_000,
        copy_X: bool = True,
        tol: float = 1e-4,
        warm_start: bool = False,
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        check_number("alpha", self.alpha, 0)
        x = features(self, X, fitting=True)
        y, weights = targets(self, y, x.shape[0], numeric=True, several=True), row_weights(sample_weight, x.shape[0])
        fits = [self._fit_one(x, column, weights, output) for output, column in enumerate(np.atleast_2d(y.T))]
        for fit in fits:
            self._heed(fit.report)
        found = [(fit.coef, float(fit.intercept), fit.report.gap, fit.report.iterations) for fit in fits]
        self.coef_, self.intercept_, self.dual_gap_, self.n_iter_ = (
            found[0] if len(found) == 1 else map(np.array, zip(*found, strict=True))
        )
        return self

    def _fit_one(self, x: Any, y: np.ndarray, weights: np.ndarray | None, output: int) -> Fit:
        start = []
        if self.warm_start and hasattr(self, "coef_") and output < len(coef := np.atleast_2d(self.coef_)):
            intercept = np.broadcast_to(getattr(self, "intercept_", 0.0), len(coef))[output]
            start = [np.append(coef[output], [intercept] * self.fit_intercept)]
        with self._workers(x, y, weights, start, **self._problem(self.l1_ratio)) as (cluster, settings):
            return Supervised(cluster, settings, ()).fit(float(self.alpha))
