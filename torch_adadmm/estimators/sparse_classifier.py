from collections.abc import Mapping
from os import PathLike
from typing import Any, Self, cast

import numpy as np
import torch
from scipy.special import log_expit
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from torch_adadmm.data import Rows
from torch_adadmm.errors import InputError
from torch_adadmm.estimators.agreement import same_outputs
from torch_adadmm.estimators.classifier import Classifier, accuracy
from torch_adadmm.estimators.general import General, shifted
from torch_adadmm.estimators.inputs import columns_of, row_weights, several_targets, training_features
from torch_adadmm.estimators.probabilities import exp, log_probabilities
from torch_adadmm.estimators.watching import keeps_model
from torch_adadmm.losses import LOSSES
from torch_adadmm.problems.linear.supervised import saved_form
from torch_adadmm.run.groups.process_group import ProcessGroup
from torch_adadmm.run.settings import ProblemSettings


def _has_probabilities(model: General) -> bool:
    if model.loss not in LOSSES or LOSSES[model.loss].link != "logit":
        raise AttributeError(f'loss={model.loss!r} gives no probabilities. Use loss="logistic", or decision_function.')
    return True


class SparseClassifier(General, Classifier):
    """Minimises the mean loss of x·w + b + offset + log(exposure), plus a penalty on w. It fits what `adadmm` does.

    The parameters and attributes are SparseRegressor's. `class_weight` is "balanced", a dict, or a list in the order of
    `classes_`. More than two classes get the softmax of the logistic loss, or else each is trained against the rest.
    They take no offset, and a row of `coef_path_` holds their coefficients one class after another.

    A 2-D y of 0 and 1 has a column for each of several labels that do not exclude each other. `multilabel_` is then
    true, `classes_` counts the labels, and the predictions and probabilities have a column for each.
    """

    def __init__(
        self,
        loss: str = "logistic",
        *,
        penalty: str = ProblemSettings.penalty,
        alpha: float | str | None = None,
        l1_ratio: float = ProblemSettings.l1_ratio,
        fit_intercept: bool = True,
        standardize: bool = False,
        penalty_factors: Any = None,
        groups: Any = None,
        lower: Any = None,
        upper: Any = None,
        nonnegative: bool = False,
        class_weight: Any = None,
        concavity: float | None = None,
        slope_weights: Any = None,
        fusion: float = ProblemSettings.fusion,
        folds: Any = ProblemSettings.folds,
        cv_rule: str = ProblemSettings.cv_rule,
        path_length: int = ProblemSettings.path_length,
        path_ratio: float = ProblemSettings.path_ratio,
        path_extend: bool = False,
        split: str = ProblemSettings.split,
        tol: float = 1e-4,
        max_iter: int = 100_000,
        warm_start: bool = False,
        random_state: Any = None,
        workers: int | str = "auto",
        rho: float | str = "auto",
        gamma: float | str = 0.0,
        tau: int | str = "auto",
        device: str = "auto",
        transport: str = "threads",
        replicas: int = 1,
        backend: str = "gloo",
        log_dir: str | PathLike[str] | None = None,
        method: str = "auto",
        time_limit: float | None = None,
        verbose: Any = False,
        nonzeros: int | None = None,
    ) -> None:
        self._keep(locals())

    @keeps_model
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        groups: Any = None,
        **params: Any,
    ) -> Self:
        """Rows that share one of `groups` share a fold. The parameter of that name groups the columns."""
        with self._group() as group:
            for_splitter, _ = self._route_fit(sample_weight, groups, params)
            self._check_loss(self.loss, classifies=True, otherwise="for numbers. Use SparseRegressor")
            x, weighted = training_features(group, self, X), cast(Any, ())  # the rows' weights include the classes'
            if is_multilabel := group.combine(columns_of(y) if x.shape[0] else None, same_outputs) > 1:
                classes, rows = np.arange(2), _labelled(group, self, x, y, sample_weight)
                weighted = _for_each_label(self.class_weight)
            else:
                classes, rows = self._encode(group, x, y, sample_weight)
            rows, start = self._with_offsets(group, rows, offset, exposure), self._start(self.loss)
            fit, path = self._solve(group, rows, classes.tolist(), start, for_splitter, class_weight=weighted)
        self._heed(fit.report)
        self._adopt(fit, np.arange(len(fit.coef)) if is_multilabel else classes)
        self._report(fit, path)
        self.multilabel_ = is_multilabel
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def _start(self, loss: str) -> list[np.ndarray]:
        if not self._is_multilabel:
            return super()._start(loss)
        return [np.ravel(saved_form(*self._linear(), self.fit_intercept, softmax=False))]

    @property
    def _is_multilabel(self) -> bool:
        return getattr(self, "multilabel_", False)

    def decision_function(self, X: Any, *, offset: Any = None, exposure: Any = None) -> Any:
        return shifted(super().decision_function(X), offset, exposure, self._is_multilabel)

    def predict(self, X: Any, *, offset: Any = None, exposure: Any = None) -> Any:
        """For a tensor, a tensor, unless the labels are words."""
        scores = self.decision_function(X, offset=offset, exposure=exposure)
        return (scores > 0) * 1 if self._is_multilabel else self._labels(scores)

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any, *, offset: Any = None, exposure: Any = None) -> Any:
        scores = self.decision_function(X, offset=offset, exposure=exposure)
        if not self._is_multilabel:
            return log_probabilities(scores)
        return torch.nn.functional.logsigmoid(scores) if isinstance(scores, torch.Tensor) else log_expit(scores)

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any, *, offset: Any = None, exposure: Any = None) -> Any:
        return exp(self.predict_log_proba(X, offset=offset, exposure=exposure))

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, exposure: Any = None) -> float:
        """Accuracy"""
        return accuracy(y, self.predict(X, offset=offset, exposure=exposure), sample_weight)


def _labelled(group: ProcessGroup, model: General, x: Any, y: Any, sample_weight: Any) -> Rows:
    y = several_targets(group, model, y, x.shape[0])
    if (wrong := (y != 0) & (y != 1)).any():
        raise InputError(f"A 2-D y holds a column of 0 and 1 for each label, but this one holds {y[wrong][0]:g}.")
    return Rows(x, y, row_weights(group, sample_weight, len(y)))


def _for_each_label(class_weight: Any) -> Any:
    """The weights of 0 and of 1, as the key takes them."""
    if isinstance(class_weight, Mapping):
        return class_weight.get(0, 1.0), class_weight.get(1, 1.0)
    return class_weight if isinstance(class_weight, str) else () if class_weight is None else tuple(class_weight)
