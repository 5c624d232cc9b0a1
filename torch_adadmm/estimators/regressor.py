from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from torch_adadmm.estimators.base import AdmmEstimator
from torch_adadmm.estimators.inputs import on_host
from torch_adadmm.problems.linear.supervised import saved_form
from torch_adadmm.run.result import Fit


class Regressor(RegressorMixin, AdmmEstimator):
    coef_: np.ndarray
    intercept_: Any
    fit_intercept: bool
    positive: bool

    @property
    def sparse_coef_(self) -> sparse.csr_array:
        """(targets, features)"""
        return sparse.csr_array(np.atleast_2d(self.coef_))

    def predict(self, X: Any) -> Any:
        return self._scores(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R²"""
        return r2(y, self.predict(X), sample_weight)

    def _start(self) -> list[np.ndarray]:
        """The last fit's model, if there is one."""
        if not hasattr(self, "coef_"):
            return []
        coef = np.atleast_2d(self.coef_)
        intercepts = np.broadcast_to(getattr(self, "intercept_", 0.0), len(coef))
        return [np.ravel(saved_form(coef, intercepts, self.fit_intercept, softmax=False))]

    def _adopt(self, fit: Fit) -> None:
        self.coef_, self.intercept_ = (
            np.ascontiguousarray(fit.coef),
            fit.intercept.copy() if fit.each else float(fit.intercept),
        )

    def _problem(self, l1_ratio: float) -> dict[str, Any]:
        return {"l1_ratio": l1_ratio, "fit_intercept": self.fit_intercept, "nonnegative": self.positive}


def r2(y: Any, predicted: Any, weights: Any) -> float:
    return float(r2_score(on_host(y), on_host(predicted), sample_weight=on_host(weights)))
