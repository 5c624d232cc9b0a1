import warnings
from typing import Any

import numpy as np
import torch
from scipy.special import log_softmax

from torch_adadmm.errors import InputError
from torch_adadmm.estimators.classifier import Classifier

PENALTIES = {"l1": 1.0, "l2": 0.0, None: 0.0}


def log_probabilities(scores: Any) -> Any:
    if isinstance(scores, torch.Tensor):
        return (torch.stack([torch.zeros_like(scores), scores], 1) if scores.ndim == 1 else scores).log_softmax(1)
    return log_softmax(np.stack([np.zeros_like(scores), scores], 1) if scores.ndim == 1 else scores, 1)


def exp(values: Any) -> Any:
    return values.exp() if isinstance(values, torch.Tensor) else np.exp(values)


class LogisticClassifier(Classifier):
    penalty: str | None

    def predict_log_proba(self, X: Any) -> Any:
        return log_probabilities(self.decision_function(X))

    def predict_proba(self, X: Any) -> Any:
        return exp(self.predict_log_proba(X))

    def _l1_ratio(self, given: float | None) -> float:
        """`penalty` is scikit-learn's older way to say it."""
        if self.penalty in ("deprecated", "elasticnet"):
            return given or 0.0
        if self.penalty not in PENALTIES:
            raise InputError(f"penalty must be l1, l2, elasticnet or None, not {self.penalty!r}.")
        if given and given != PENALTIES[self.penalty]:
            self._warn_of_ignored("l1_ratio", given)
        return PENALTIES[self.penalty]

    def _warn_of_ignored(self, name: str, value: float) -> None:
        message = f"Setting penalty={self.penalty!r} will ignore the {name} of {value}. Leave one of the two out."
        warnings.warn(message, stacklevel=4)
