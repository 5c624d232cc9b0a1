"""Scores a classifier on a fold's held-out rows, which may lie on several ranks."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics import get_scorer

from torch_adadmm.data import Rows
from torch_adadmm.estimators.inputs import decisions, on_host
from torch_adadmm.estimators.logistic_regression import LogisticRegression
from torch_adadmm.run.company import Company, add_each
from torch_adadmm.run.result import Fit


class FoldScorer:
    """scikit-learn's scorers need only predictions. Rank 0 gets those of all ranks, so a score such as AUC is exact.

    A plain function may look at the rows, so each rank calls it on its own, and the score is their weighted mean.
    """

    def __init__(self, company: Company, scoring: Any, classes: np.ndarray, rows: Rows, test: np.ndarray) -> None:
        self._company, self._classes, self._x, self._test = company, classes, rows.features, test
        self._scorer = get_scorer(scoring or "accuracy")
        self._sees_rows = type(self._scorer) is not type(get_scorer("accuracy"))
        self._codes, self._weights = rows.target[test], rows.weights_or_ones()[test]
        self._weighted = company.combine(rows.weights is not None, any)
        self._rows = on_host(self._x[test]) if self._sees_rows else None

    def __call__(self, fit: Fit) -> float:
        if self._sees_rows:
            mass = float(self._weights.sum())
            own = mass * self._score(fit, self._rows, self._codes, self._weights)
            total, mass = self._company.combine((own, mass), add_each)
            return total / mass if mass else 0.0
        scores = on_host(decisions(self._x, self._test, np.atleast_2d(fit.coef), fit.intercept))
        return self._company.combine((scores, self._codes, self._weights), partial(self._score_decisions, fit))

    def _score_decisions(self, fit: Fit, parts: Sequence[Sequence[np.ndarray]]) -> float:
        scores, codes, weights = map(np.concatenate, zip(*parts, strict=True))
        identity = replace(fit, coef=np.eye(scores.shape[1]), intercept=np.zeros(scores.shape[1]))
        return self._score(identity, scores, codes, weights)

    def _score(self, fit: Fit, x: Any, codes: np.ndarray, weights: np.ndarray) -> float:
        if not weights.any():
            return 0.0  # such rows say nothing for any C
        model = LogisticRegression()
        model._adopt(fit, self._classes)
        return self._scorer(model, x, self._classes[codes], **({"sample_weight": weights} if self._weighted else {}))
