from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from torch_adadmm.estimators.base import AdmmEstimator
from torch_adadmm.estimators.inputs import on_host


class Regressor(RegressorMixin, AdmmEstimator):
    coef_: np.ndarray
    intercept_: Any
    fit_intercept: bool
    positive: bool

    def predict(self, X: Any) -> Any:
        return self._scores(X, "coef_", lambda fitted: fitted.intercept_)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R²"""
        return float(r2_score(on_host(y), on_host(self.predict(X)), sample_weight=on_host(sample_weight)))

    def _problem(self, l1_ratio: float) -> dict[str, Any]:
        return {"l1_ratio": l1_ratio, "fit_intercept": self.fit_intercept, "nonnegative": self.positive}
