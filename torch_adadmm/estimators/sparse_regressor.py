import warnings
from os import PathLike
from typing import Any, Self

import torch
from sklearn.base import MultiOutputMixin

from torch_adadmm.data import Rows
from torch_adadmm.estimators.general import General, shifted
from torch_adadmm.estimators.inputs import row_weights, several_targets, training_features
from torch_adadmm.estimators.regressor import Regressor, r2
from torch_adadmm.estimators.watching import keeps_model
from torch_adadmm.losses import make_loss
from torch_adadmm.prediction import links
from torch_adadmm.problems.shards.held_out_sums import INVERSE_LINKS
from torch_adadmm.run.settings import ProblemSettings


class SparseRegressor(MultiOutputMixin, General, Regressor):
    """Minimises the mean loss of x·w + b + offset + log(exposure), plus a penalty on w. It fits what `adadmm` does.

    The parameters up to `split` are the `problem.*` keys. `alpha` is a number, "cv", or None for 0.01 of the smallest
    that zeroes an L1 model. `folds` is a number or a scikit-learn splitter. For proportions, loss="logistic" is the
    same as "binomial".

    A fit leaves `coef_`, `intercept_`, `link_`, `alpha_`, `objective_`, and `certificate_`, which names what
    `dual_gap_` measures. With alpha="cv" it also leaves `alphas_`, `loss_path_` (alphas, folds), and `coef_path_`
    (alphas, features), which is sparse.

    `nonzeros` takes the place of `alpha`: it is the most non-zero coefficients of each target. With a 2-D y, the
    attributes have a first axis for the targets, and there is no `coef_path_`.
    """

    def __init__(
        self,
        loss: str = "squared",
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
        huber_delta: float = ProblemSettings.huber_delta,
        power: float = ProblemSettings.power,
        quantile: float = ProblemSettings.quantile,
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
            loss = "binomial" if self.loss == "logistic" else self.loss
            self._check_loss(loss, classifies=False, otherwise="for classes. Use SparseClassifier")
            x = training_features(group, self, X)
            y, weights = several_targets(group, self, y, x.shape[0]), row_weights(group, sample_weight, x.shape[0])
            rows = self._with_offsets(group, Rows(x, y, weights), offset, exposure)
            fit, path = self._solve(group, rows, (), self._start(), for_splitter, loss=loss)
        self._heed(fit.report)
        self._adopt(fit)
        self.link_ = make_loss(loss, self).link
        self._report(fit, path)
        if exposure is not None and self.link_ == "identity":
            warnings.warn(
                f"With the {loss} loss, log(exposure) is added to the prediction. To multiply the prediction by the "
                "exposure, use the poisson, gamma or tweedie loss.",
                stacklevel=3,
            )
        return self

    def predict(self, X: Any, *, offset: Any = None, exposure: Any = None) -> Any:
        """The mean, through the loss's link. Without an exposure, that is a rate for each unit of it."""
        scores = shifted(super().predict(X), offset, exposure, each=True)
        if isinstance(scores, torch.Tensor):
            return INVERSE_LINKS[self.link_](scores)
        return links.values(scores, self.link_)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, exposure: Any = None) -> float:
        """R², for every loss"""
        return r2(y, self.predict(X, offset=offset, exposure=exposure), sample_weight)
