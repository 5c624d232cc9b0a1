from os import PathLike
from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin

from torch_adadmm.data import Rows
from torch_adadmm.errors import InputError
from torch_adadmm.estimators.inputs import row_weights, targets, training_features
from torch_adadmm.estimators.regressor import Regressor
from torch_adadmm.problems.supervised import Supervised
from torch_adadmm.run.company import Company, odd_one_out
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
        replicas: int = 1,
        backend: str = "gloo",
        log_dir: str | PathLike[str] | None = None,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        with self._company() as company:
            check_number("alpha", self.alpha, 0)
            x = training_features(company, self, X)
            columns = np.atleast_2d(targets(self, y, x.shape[0], numeric=True, several=True).T)
            weights = row_weights(company, sample_weight, x.shape[0])
            outputs = company.combine(len(columns) if x.shape[0] else None, _same_outputs)
            fits = [
                self._fit_one(company, Rows(x, column, weights), output)
                for output, column in enumerate(np.broadcast_to(columns, (outputs, x.shape[0])))
            ]
        for fit in fits:
            self._heed(fit.report)
        found = [(fit.coef, float(fit.intercept), fit.report.gap, fit.report.iterations) for fit in fits]
        self.coef_, self.intercept_, self.dual_gap_, self.n_iter_ = (
            found[0] if len(found) == 1 else map(np.array, zip(*found, strict=True))
        )
        return self

    def _fit_one(self, company: Company, rows: Rows, output: int) -> Fit:
        start = []
        if self.warm_start and hasattr(self, "coef_") and output < len(coef := np.atleast_2d(self.coef_)):
            intercept = np.broadcast_to(getattr(self, "intercept_", 0.0), len(coef))[output]
            start = [np.append(coef[output], [intercept] * self.fit_intercept)]
        with self._workers(company, rows, start, **self._problem(self.l1_ratio)) as (crew, settings):
            return crew.lead(lambda cluster: Supervised(cluster, settings, ()).fit(float(self.alpha)))


def _same_outputs(counts: list[int | None]) -> int:
    given = {rank: count for rank, count in enumerate(counts) if count is not None}
    if pair := odd_one_out(given):
        odd, usual = pair
        raise InputError(f"On rank {odd}: y has {given[odd]} columns, where rank {usual} has {given[usual]}.")
    return max(given.values())
