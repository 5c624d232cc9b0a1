"""Scores a classifier on a fold's held-out rows, which may lie on several ranks."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
from sklearn.metrics import get_scorer

from torch_adadmm.data import Rows
from torch_adadmm.estimators.inputs import decisions, on_host, row_weights
from torch_adadmm.estimators.logistic_regression import LogisticRegression
from torch_adadmm.estimators.routing import require_shareable
from torch_adadmm.run.groups.process_group import ProcessGroup, add_each
from torch_adadmm.run.result import Fit

METRIC_SCORER = type(get_scorer("accuracy"))  # what make_scorer returns


class FoldScorer:
    """scikit-learn's scorers need only predictions. Rank 0 gets those of all ranks, so a score such as AUC is exact.

    A plain function may look at the rows, so each rank calls it on its own, and the score is their weighted mean.
    """

    def __init__(
        self,
        group: ProcessGroup,
        scoring: Any,
        params: dict[str, Any],
        classes: np.ndarray,
        rows: Rows,
        test: np.ndarray,
    ) -> None:
        """`params` are the scorer's, for all of this rank's rows."""
        self._group, self._classes, self._x, self._test = group, classes, rows.features, test
        self._scorer = scorer_for(scoring, classes)
        self._sees_rows = type(self._scorer) is not METRIC_SCORER
        if group.spans_ranks:
            require_shareable(params, "sample_weight")
        count = len(rows.target)
        self._params = {name: _of_rows(value, count, test) for name, value in params.items() if name != "sample_weight"}
        weights = row_weights(group, params.get("sample_weight"), count)
        self._codes, self._weights = rows.target[test], np.ones(len(test)) if weights is None else weights[test]
        self._weighted = group.combine(weights is not None, any)
        self._rows = on_host(self._x[test]) if self._sees_rows else None

    def __call__(self, fit: Fit) -> float:
        if self._sees_rows:
            mass = float(self._weights.sum())
            own = mass * self._score(fit, self._rows, self._codes, self._weights)
            total, mass = self._group.combine((own, mass), add_each)
            return total / mass if mass else 0.0
        scores = on_host(decisions(self._x, self._test, np.atleast_2d(fit.coef), fit.intercept))
        return self._group.combine((scores, self._codes, self._weights), partial(self._score_decisions, fit))

    def _score_decisions(self, fit: Fit, parts: Sequence[Sequence[np.ndarray]]) -> float:
        scores, codes, weights = map(np.concatenate, zip(*parts, strict=True))
        identity = replace(fit, coef=np.eye(scores.shape[1]), intercept=np.zeros(scores.shape[1]))
        return self._score(identity, scores, codes, weights)

    def _score(self, fit: Fit, x: Any, codes: np.ndarray, weights: np.ndarray) -> float:
        if not weights.any():
            return 0.0  # such rows say nothing for any C
        model = LogisticRegression()
        model._adopt(fit, self._classes)
        params = self._params | ({"sample_weight": weights} if self._weighted else {})
        return self._scorer(model, x, self._classes[codes], **params)


def scorer_for(scoring: Any, classes: np.ndarray) -> Any:
    """Its metric is told what the rows at hand may not show: which classes there are, and which is the positive."""
    scorer = get_scorer(scoring or "accuracy")
    if scoring is None or type(scorer) is not METRIC_SCORER:
        return scorer
    takes, known = signature(scorer._score_func).parameters, {}
    if "labels" in takes and scorer._response_method != "predict":
        known["labels"] = classes
    if "pos_label" in takes and len(classes) == 2 and takes["pos_label"].default not in classes.tolist():
        known["pos_label"] = classes[-1]
    scorer = copy(scorer)
    scorer._kwargs = known | scorer._kwargs
    return scorer


def _of_rows(value: Any, count: int, rows: np.ndarray) -> Any:
    """What has no entry for each row is passed whole."""
    value = on_host(value)
    return np.asarray(value)[rows] if np.shape(value)[:1] == (count,) else value
