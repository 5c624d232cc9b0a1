"""Scores a fold's models on the held-out rows that the caller holds, which may lie on several ranks."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import torch
from sklearn.metrics import get_scorer

from torch_adadmm.data import Rows
from torch_adadmm.estimators.inputs import dense, linear_scores, on_host, row_weights
from torch_adadmm.estimators.logistic_regression import LogisticRegression
from torch_adadmm.estimators.routing import require_shareable
from torch_adadmm.prediction.metrics import squared_errors
from torch_adadmm.problems.selection.fold_paths import FoldPath
from torch_adadmm.run.groups.process_group import ProcessGroup, add_each
from torch_adadmm.run.result import Fit, PathPoint

METRIC_SCORER = type(get_scorer("accuracy"))  # what make_scorer returns


class HeldOutRows:
    """This rank's rows of one fold. Those of a tensor do not leave its device."""

    def __init__(self, group: ProcessGroup, rows: Rows, numbers: np.ndarray) -> None:
        x: Any = rows.features
        x = on_host(x) if getattr(x, "is_sparse_csr", False) else x  # torch cannot take rows from it
        self._group = group
        self.features = x[torch.from_numpy(numbers).to(x.device) if isinstance(x, torch.Tensor) else numbers]
        self.target, self.weights = rows.target[numbers], rows.weights_or_ones()[numbers]

    def scores(self, points: Sequence[PathPoint]) -> Any:
        """(rows, points × outputs)"""
        x, coef = self.features, np.vstack([dense(point.coef) for point in points])
        intercept = np.concatenate([point.intercept for point in points])
        return linear_scores(x, coef.T, intercept)

    def beside_features(self, values: np.ndarray) -> Any:
        return torch.tensor(values, device=self.features.device) if isinstance(self.features, torch.Tensor) else values

    def mean(self, sums: np.ndarray) -> np.ndarray:
        """Over all ranks, from this one's weighted sums. A fold without weight gives 0, and so favours no model."""
        total, weight = self._group.combine((sums, float(self.weights.sum())), add_each)
        return total / (weight or 1.0)


def mean_squared_errors(group: ProcessGroup, rows: Rows, held_out: Sequence[np.ndarray], path: FoldPath) -> np.ndarray:
    fold = HeldOutRows(group, rows, held_out[path.fold])
    target, weights = fold.beside_features(fold.target), fold.beside_features(fold.weights)
    return fold.mean(on_host(squared_errors(fold.scores(path.points).T, target, weights)))


class ScorerAdapter:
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
        held_out: Sequence[np.ndarray],
    ) -> None:
        """`params` are the scorer's, for all of this rank's rows."""
        self._group, self._classes, self._held_out = group, classes, held_out
        self._scorer = scorer_for(scoring, classes)
        if group.spans_ranks:
            require_shareable(params, "sample_weight")
        self._params = {name: value for name, value in params.items() if name != "sample_weight"}
        self._rows = replace(rows, weights=row_weights(group, params.get("sample_weight"), len(rows.target)))
        self._weighted = group.combine(self._rows.weights is not None, any)

    def __call__(self, path: FoldPath) -> np.ndarray:
        numbers, count = self._held_out[path.fold], len(self._rows.target)
        fold = HeldOutRows(self._group, self._rows, numbers)
        params = {name: _of_rows(value, count, numbers) for name, value in self._params.items()}
        if type(self._scorer) is METRIC_SCORER:
            return np.array([self._score_on_rank_0(point, fold, params) for point in path.points])
        x = on_host(fold.features)
        own = [self._score(point.fit(), x, fold.target, fold.weights, params) for point in path.points]
        return fold.mean(fold.weights.sum() * np.array(own, float))

    def _score_on_rank_0(self, point: PathPoint, fold: HeldOutRows, params: dict[str, Any]) -> float:
        own = on_host(fold.scores([point])), fold.target, fold.weights
        return self._group.combine(own, partial(self._score_decisions, point, params))

    def _score_decisions(
        self, point: PathPoint, params: dict[str, Any], parts: Sequence[Sequence[np.ndarray]]
    ) -> float:
        scores, codes, weights = map(np.concatenate, zip(*parts, strict=True))
        identity = Fit(point.report, point.alpha, np.eye(scores.shape[1]), np.zeros(scores.shape[1]))
        return self._score(identity, scores, codes, weights, params)

    def _score(self, fit: Fit, x: Any, codes: np.ndarray, weights: np.ndarray, params: dict[str, Any]) -> float:
        if not weights.any():
            return 0.0  # such rows say nothing for any C
        model = LogisticRegression()
        model._adopt(fit, self._classes)
        if self._weighted:
            params = params | {"sample_weight": weights}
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
