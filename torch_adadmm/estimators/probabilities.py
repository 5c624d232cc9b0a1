from typing import Any

import numpy as np
import torch
from scipy.special import log_softmax

from torch_adadmm.errors import InputError
from torch_adadmm.estimators.classifier import Classifier

PENALTIES = {"l1": 1.0, "l2": 0.0, None: 0.0}


class LogisticClassifier(Classifier):
    penalty: str | None

    def predict_log_proba(self, X: Any) -> Any:
        scores = self.decision_function(X)
        if isinstance(scores, torch.Tensor):
            return (torch.stack([0 * scores, scores], 1) if scores.ndim == 1 else scores).log_softmax(1)
        return log_softmax(scores[:, None] * [0, 1] if scores.ndim == 1 else scores, 1)

    def predict_proba(self, X: Any) -> Any:
        logs = self.predict_log_proba(X)
        return logs.exp() if isinstance(logs, torch.Tensor) else np.exp(logs)

    def _l1_ratio(self, given: float | None) -> float:
        """`penalty` is scikit-learn's older way to say it."""
        if self.penalty in ("deprecated", "elasticnet"):
            return given or 0.0
        if self.penalty not in PENALTIES:
            raise InputError(f"penalty must be l1, l2, elasticnet or None, not {self.penalty!r}.")
        return PENALTIES[self.penalty]
