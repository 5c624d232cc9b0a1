from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from torch_adadmm.estimators.base import AdmmEstimator
from torch_adadmm.estimators.inputs import on_host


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
        return self._scores(X, "coef_", lambda fitted: fitted.intercept_)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R²"""
        return r2(y, self.predict(X), sample_weight)

    def _start(self, output: int = 0) -> list[np.ndarray]:
        """The last fit's model of that target, if there is one."""
        if not hasattr(self, "coef_") or output >= len(coef := np.atleast_2d(self.coef_)):
            return []
        intercept = np.broadcast_to(getattr(self, "intercept_", 0.0), len(coef))[output]
        return [np.append(coef[output], [intercept] * self.fit_intercept)]

    def _problem(self, l1_ratio: float) -> dict[str, Any]:
        return {"l1_ratio": l1_ratio, "fit_intercept": self.fit_intercept, "nonnegative": self.positive}


def r2(y: Any, predicted: Any, weights: Any) -> float:
    return float(r2_score(on_host(y), on_host(predicted), sample_weight=on_host(weights)))
