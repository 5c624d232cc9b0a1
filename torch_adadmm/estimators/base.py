from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from torch_adadmm.estimators.shards import split_rows
from torch_adadmm.run.settings import AdmmSettings, ProblemSettings, Settings
from torch_adadmm.run.train import train_on_rows
from torch_adadmm.transport.devices import default_workers


class AdmmEstimator(BaseEstimator):
    tol: float
    workers: Any
    transport: str

    def _validate(self, x: Any, y: Any) -> tuple[Any, np.ndarray]:
        """The workers find NaN and infinity in passing, which spares a pass over the data."""
        return validate_data(self, x, y, accept_sparse="csr", dtype=np.float64, ensure_all_finite=False)

    def _solve(self, x: Any, y: np.ndarray, problem: ProblemSettings) -> None:
        workers = default_workers("cpu", "gloo") if self.workers == "auto" else self.workers
        settings = Settings(workers, problem, AdmmSettings(tol=self.tol), transport=self.transport)
        result = train_on_rows(split_rows(x, y, None, workers), settings)
        self.coef_, self.intercept_ = result.model.coef, result.model.intercept
        self.dual_gap_, self.n_iter_ = result.report.gap, result.report.iterations
