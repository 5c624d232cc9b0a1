from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.metrics import get_scorer

from torch_adadmm.errors import InputError
from torch_adadmm.estimators.inputs import features, on_host, row_weights
from torch_adadmm.estimators.logistic_regression import LogisticRegression
from torch_adadmm.estimators.probabilities import LogisticClassifier
from torch_adadmm.estimators.splits import make_folds
from torch_adadmm.problems.supervised import PathPoint, Supervised
from torch_adadmm.run.result import combined
from torch_adadmm.run.settings import check_count


class LogisticRegressionCV(LogisticClassifier):
    """A LogisticRegression whose C and l1_ratio score best under cross-validation. The workers start and load once.

    `Cs` is a list, or how many to try from 1e-4 to 1e4. `scoring` is accuracy by default. The model is always refitted
    on all rows. A fit leaves `C_`, `l1_ratio_`, `Cs_` and `scores_`, which gives each class an array (folds, Cs), with
    a last axis if there are several l1_ratios. With use_legacy_attributes=False, `C_` and `l1_ratio_` are numbers and
    `scores_` is one array (folds, l1_ratios, Cs).
    """

    Cs: Any
    l1_ratios: Any
    cv: Any
    scoring: Any
    use_legacy_attributes: bool

    def __init__(
        self,
        *,
        Cs: Any = 10,
        l1_ratios: Any = None,
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str | None = "deprecated",
        scoring: Any = None,
        solver: str = "lbfgs",
        tol: float = 1e-4,
        max_iter: int = 100_000,
        class_weight: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        refit: bool = True,
        intercept_scaling: float = 1.0,
        random_state: Any = None,
        use_legacy_attributes: bool = True,
        workers: int | str = "auto",
        rho: float | str = "auto",
        gamma: float | str = 0.0,
        tau: int | str = "auto",
        device: str = "auto",
        transport: str = "threads",
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        x = features(self, X, fitting=True)
        classes, codes, weights = self._encode(x, y, sample_weight)
        training, held_out = make_folds(self.cv, codes, groups, stratified=True)
        Cs, ratios = (
            self._grid(),
            [self._l1_ratio(ratio) for ratio in ([0] if self.l1_ratios is None else self.l1_ratios)],
        )
        counted, order = np.ones(len(codes)) if weights is None else weights, np.argsort(Cs)
        scores, reports = np.empty((len(held_out), len(ratios), len(Cs))), []
        problem: dict[str, Any] = {"loss": "logistic", "fit_intercept": self.fit_intercept}
        with self._workers(x, codes, weights, training=training, **problem) as (cluster, settings):
            mixes = [replace(settings, problem=replace(settings.problem, l1_ratio=ratio)) for ratio in ratios]
            for fold, rows in enumerate(held_out):
                given = row_weights(sample_weight, len(codes))
                test = on_host(x[rows]), classes[codes[rows]], None if given is None else given[rows]
                alphas = 1 / (Cs[order] * (counted @ training[fold]))
                for number, mix in enumerate(mixes):
                    path = Supervised(cluster, mix, classes.tolist(), fold, path=True).path(alphas.tolist())
                    scores[fold, number, order] = [self._score_of(point, classes, *test) for point in path]
                    reports += [point.report for point in path]
            number, best = np.unravel_index(scores.mean(0).argmax(), scores.shape[1:])
            fit = Supervised(cluster, mixes[number], classes.tolist()).fit(float(1 / (Cs[best] * counted.sum())))
        self._heed(combined([*reports, fit.report]))
        self._adopt(fit, classes)
        self._report(Cs, ratios, float(Cs[best]), ratios[number], scores)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """By `scoring`."""
        weights = {} if sample_weight is None else {"sample_weight": on_host(sample_weight)}
        return float(get_scorer(self.scoring or "accuracy")(self, on_host(X), on_host(y), **weights))

    def _grid(self) -> np.ndarray:
        if isinstance(self.Cs, Integral):
            check_count("Cs", self.Cs)
            return np.logspace(-4, 4, int(self.Cs))
        Cs = np.asarray(self.Cs, float)
        if Cs.ndim != 1 or not Cs.size or not (Cs > 0).all():
            raise InputError(f"Cs must be a count, or a list of positive numbers, not {self.Cs!r}.")
        return Cs

    def _score_of(
        self, point: PathPoint, classes: np.ndarray, x: Any, y: np.ndarray, weights: np.ndarray | None
    ) -> float:
        if weights is not None and not weights.any():
            return 0.0  # such a fold says nothing for any C
        model = LogisticRegression()
        model._adopt(point.fit(), classes)
        return get_scorer(self.scoring or "accuracy")(
            model, x, y, **({} if weights is None else {"sample_weight": weights})
        )

    def _report(self, Cs: np.ndarray, ratios: list[float], C: float, ratio: float, scores: np.ndarray) -> None:
        self.Cs_, self.l1_ratios_ = Cs, np.array(ratios)
        found: tuple[Any, Any, Any] = C, ratio, scores
        if self.use_legacy_attributes:
            table = scores[:, 0] if len(ratios) == 1 else scores.swapaxes(1, 2)
            outputs = self.classes_[-len(self.coef_) :]
            found = np.full(len(outputs), C), np.full(len(outputs), ratio), dict.fromkeys(outputs, table)
        self.C_, self.l1_ratio_, self.scores_ = found
