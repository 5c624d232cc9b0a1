from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin

from torch_adadmm.errors import InputError
from torch_adadmm.estimators.base import AdmmEstimator
from torch_adadmm.run.settings import ProblemSettings


class LogisticRegression(ClassifierMixin, AdmmEstimator):
    """Minimises C·Σ log(1 + exp(−y·(x·w + b))) + l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖₂²."""

    def __init__(
        self,
        *,
        C: float = 1.0,
        l1_ratio: float = 0.0,
        tol: float = 1e-4,
        workers: Any = "auto",
        transport: str = "threads",
    ) -> None:
        self.C, self.l1_ratio, self.tol, self.workers, self.transport = C, l1_ratio, tol, workers, transport

    def fit(self, X: Any, y: Any) -> Self:
        x, labels = self._validate(X, y)
        self.classes_ = np.unique(labels)
        codes = labels == self.classes_[-1]
        if len(self.classes_) != 2:
            raise InputError(f"y holds {len(self.classes_)} classes, and the loss takes two.")
        self._solve(x, codes, ProblemSettings("logistic", 1 / (self.C * len(codes)), self.l1_ratio))
        self.coef_, self.intercept_ = self.coef_[None], self.intercept_[None]
        return self
