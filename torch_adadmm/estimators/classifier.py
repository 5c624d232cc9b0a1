import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from torch_adadmm.data import Rows
from torch_adadmm.errors import InputError
from torch_adadmm.estimators.agreement import common_levels
from torch_adadmm.estimators.base import AdmmEstimator
from torch_adadmm.estimators.inputs import dense, on_host, row_weights, targets, training_features
from torch_adadmm.losses import LOSSES
from torch_adadmm.problems.linear.absent import NEVER
from torch_adadmm.problems.linear.supervised import Supervised, saved_form
from torch_adadmm.run.groups.process_group import ProcessGroup
from torch_adadmm.run.result import Fit
from torch_adadmm.run.settings import check_number


class Classifier(ClassifierMixin, AdmmEstimator):
    """scikit-learn's C·Σ weight·loss + penalty is the mean loss with alpha = 1/(C·Σ weight)."""

    classes_: np.ndarray
    coef_: Any
    intercept_: np.ndarray
    n_iter_: Any
    class_weight: Any
    fit_intercept: bool

    def decision_function(self, X: Any) -> Any:
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Any:
        """For a tensor, a tensor, unless the labels are words."""
        return self._labels(self.decision_function(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Accuracy"""
        return accuracy(y, self.predict(X), sample_weight)

    def sparsify(self) -> Self:
        """Makes `coef_` a sparse array, which is smaller to keep if most of it is 0."""
        check_is_fitted(self, "coef_")
        self.coef_ = sparse.csr_array(self.coef_)
        return self

    def densify(self) -> Self:
        """Undoes `sparsify`."""
        check_is_fitted(self, "coef_")
        self.coef_ = dense(self.coef_)
        return self

    def _labels(self, scores: Any) -> Any:
        chosen = (scores > 0) * 1 if scores.ndim == 1 else scores.argmax(1)
        if isinstance(chosen, torch.Tensor) and self.classes_.dtype.kind in "fiub":
            return torch.tensor(self.classes_, device=chosen.device)[chosen]
        return self.classes_[on_host(chosen)]

    def _encode(self, group: ProcessGroup, x: Any, y: Any, sample_weight: Any) -> tuple[np.ndarray, Rows]:
        """The classes; and the rows, each with its place among those, and its weight times that of its class."""
        y, weights = targets(self, y, x.shape[0], numeric=False), row_weights(group, sample_weight, x.shape[0])
        if y.dtype.kind not in "fiub" or (y.dtype.kind == "f" and (y != y.round()).any()):
            check_classification_targets(y)
        classes = common_levels(group, y, "y")
        group.combine(None, lambda _: _need_two(classes))
        y = y if len(y) else classes[:0]
        codes = (y == classes[1]).astype(int) if len(classes) == 2 else classes.searchsorted(y)
        if self.class_weight is not None:
            factors = group.combine(np.bincount(codes, weights, len(classes)), partial(self._factors, classes))
            weights = row_weights(group, factors[codes] * (1 if weights is None else weights), len(y))
        return classes, Rows(x, codes, weights)

    def _factors(self, classes: np.ndarray, totals: list[np.ndarray]) -> np.ndarray:
        if not isinstance(self.class_weight, str | Mapping):
            return _listed_factors(self.class_weight, len(classes))
        with np.errstate(divide="ignore"):  # a class without weight keeps none
            factors = compute_class_weight(self.class_weight, classes=classes, y=classes, sample_weight=sum(totals))
        return np.nan_to_num(factors, posinf=0)

    def _fit(self, X: Any, y: Any, sample_weight: Any, C: float, warm: bool, loss: str, l1_ratio: float) -> None:
        with self._group() as group:
            if math.inf != C:
                check_number("C", C, 0, above=True)
            classes, rows = self._encode(group, training_features(group, self, X), y, sample_weight)
            total = group.combine(len(rows.target) if rows.weights is None else float(rows.weights.sum()), sum)
            start = self._start(loss) if warm else []
            problem: dict[str, Any] = {"loss": loss, "l1_ratio": l1_ratio, "fit_intercept": self.fit_intercept}
            with self._workers(group, rows, start, **problem) as (worker_group, settings):
                fit = worker_group.lead(
                    lambda cluster: Supervised(cluster, settings, classes.tolist()).fit(1 / (C * total))
                )
                worker_group.observer.chosen(fit.report)
        self._heed(fit.report)
        if self.max_iter == 0 and not start:  # scikit-learn starts from 0, and the solver from the best intercept
            fit = replace(fit, report=replace(fit.report, gap=math.inf), intercept=np.zeros_like(fit.intercept))
        is_ridge = l1_ratio == 0 or math.inf == C
        self._adopt(centred(fit) if is_ridge and LOSSES[loss].softmax else fit, classes)

    def _adopt(self, fit: Fit, classes: np.ndarray) -> None:
        self.classes_, self.coef_, self.intercept_ = classes, np.atleast_2d(fit.coef), np.atleast_1d(fit.intercept)
        self.dual_gap_, self.n_iter_ = fit.report.gap, np.array([fit.report.iterations])

    def _start(self, loss: str) -> list[np.ndarray]:
        """The last fit's model, if there is one."""
        if not hasattr(self, "coef_"):
            return []
        return saved_form(*self._linear(), self.fit_intercept, LOSSES[loss].softmax)


def accuracy(y: Any, predicted: Any, weights: Any) -> float:
    return float(accuracy_score(on_host(y), on_host(predicted), sample_weight=on_host(weights)))


def centred(fit: Fit) -> Fit:
    """A softmax ignores a shift of all its rows. A ridge is least where they sum to 0, as scikit-learn's do."""
    return replace(fit, coef=fit.coef - fit.coef.mean(0)) if fit.coef.ndim > 1 and NEVER not in fit.intercept else fit


def _listed_factors(given: Any, classes: int) -> np.ndarray:
    factors = np.ravel(on_host(given))
    for factor in factors.tolist():
        check_number("class_weight", factor, 0)
    if len(factors) not in (0, classes):
        raise InputError(
            f"class_weight lists {len(factors)} values for {classes} classes. "
            "Give one for each, in the order in which the labels sort."
        )
    return factors if len(factors) else np.ones(classes)


def _need_two(classes: np.ndarray) -> None:
    if len(classes) < 2:
        raise InputError(f"y holds only one class, {classes[0]}, and a classifier needs two.")
