from os import PathLike
from typing import Any, Self

from sklearn.utils.metaestimators import available_if

from torch_adadmm.estimators.classifier import Classifier, accuracy
from torch_adadmm.estimators.general import General, shifted
from torch_adadmm.estimators.inputs import training_features
from torch_adadmm.estimators.probabilities import exp, log_probabilities
from torch_adadmm.losses import LOSSES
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
    ) -> None:
        self._keep(locals())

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
            classes, rows = self._encode(group, training_features(group, self, X), y, sample_weight)
            rows, start = self._with_offsets(group, rows, offset, exposure), self._start(self.loss)
            # The rows' weights include those of the classes.
            fit, path = self._solve(group, rows, classes.tolist(), start, for_splitter, class_weight=())
        self._heed(fit.report)
        self._adopt(fit, classes)
        self._report(fit, path)
        return self

    def decision_function(self, X: Any, *, offset: Any = None, exposure: Any = None) -> Any:
        return shifted(super().decision_function(X), offset, exposure)

    def predict(self, X: Any, *, offset: Any = None, exposure: Any = None) -> Any:
        """For a tensor, a tensor, unless the labels are words."""
        return self._labels(self.decision_function(X, offset=offset, exposure=exposure))

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any, *, offset: Any = None, exposure: Any = None) -> Any:
        return log_probabilities(self.decision_function(X, offset=offset, exposure=exposure))

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any, *, offset: Any = None, exposure: Any = None) -> Any:
        return exp(self.predict_log_proba(X, offset=offset, exposure=exposure))

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, exposure: Any = None) -> float:
        """Accuracy"""
        return accuracy(y, self.predict(X, offset=offset, exposure=exposure), sample_weight)
