from dataclasses import replace
from numbers import Integral
from os import PathLike
from typing import Any, Self

import numpy as np
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from torch_adadmm.errors import InputError
from torch_adadmm.estimators.classifier import centred
from torch_adadmm.estimators.fold_scorer import ScorerAdapter, scorer_for
from torch_adadmm.estimators.inputs import dense, on_host, training_features
from torch_adadmm.estimators.probabilities import LogisticClassifier
from torch_adadmm.estimators.routing import Router
from torch_adadmm.estimators.splits import make_folds
from torch_adadmm.estimators.watching import keeps_model
from torch_adadmm.problems.linear.supervised import Supervised
from torch_adadmm.problems.selection.fold_paths import Grid, Validation, cross_validate, on_workers
from torch_adadmm.run.groups.process_group import add_each
from torch_adadmm.run.result import combined
from torch_adadmm.run.settings import check_count


class LogisticRegressionCV(Router, LogisticClassifier):
    """A LogisticRegression whose C and l1_ratio score best under cross-validation. The workers start and load once.

    `Cs` is a list, or how many to try from 1e-4 to 1e4. `scoring` is accuracy by default. The model is always refitted
    on all rows. A fit leaves `C_`, `l1_ratio_`, `Cs_` and `scores_`, which gives each class an array (folds, Cs), with
    a last axis if there are several l1_ratios. With use_legacy_attributes=False, `C_` and `l1_ratio_` are numbers and
    `scores_` is one array (folds, l1_ratios, Cs).
    """

    Cs: Any
    l1_ratios: Any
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
        replicas: int = 1,
        backend: str = "gloo",
        log_dir: str | PathLike[str] | None = None,
        method: str = "auto",
        time_limit: float | None = None,
    ) -> None:
        self._keep(locals())

    @keeps_model
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any) -> Self:
        with self._group() as group:
            for_splitter, for_scorer = self._route_fit(sample_weight, groups, params)
            classes, rows = self._encode(group, training_features(group, self, X), y, sample_weight)
            training, held_out = make_folds(group, self.cv, rows.target, for_splitter, stratified=True)
            Cs, counted = self._grid(), rows.weights_or_ones()
            ratios = [self._l1_ratio(ratio) for ratio in ([0] if self.l1_ratios is None else self.l1_ratios)]
            total, by_fold = group.combine((counted.sum(), training @ counted), add_each)
            order = np.argsort(Cs)  # a path's alphas descend
            alphas, places = 1 / np.outer(by_fold, Cs[order]), np.argsort(order)
            problem: dict[str, Any] = {"loss": "logistic", "fit_intercept": self.fit_intercept}
            with self._workers(group, replace(rows, training=training), **problem) as (worker_group, settings):
                mixes = [replace(settings, problem=replace(settings.problem, l1_ratio=ratio)) for ratio in ratios]
                score = ScorerAdapter(group, self.scoring, for_scorer, classes, rows, held_out)
                validation = cross_validate(
                    [Grid(mix, alphas) for mix in mixes], on_workers(worker_group, classes.tolist()), score
                )
                scores = validation.scores.take(places, axis=2)
                number, best = _best(scores)
                alpha = float(1 / (Cs[best] * total))
                fit = worker_group.lead(lambda cluster: Supervised(cluster, mixes[number], classes.tolist()).fit(alpha))
        reports = [point.report for path in validation.paths for point in path.points]
        self._heed(combined([*reports, fit.report]))
        self._adopt(fit if ratios[number] else centred(fit), classes)
        self._fold_models = _models(validation, self.fit_intercept).take(places, axis=2)
        self._report(Cs, ratios, float(Cs[best]), ratios[number], scores)
        return self

    @property
    def coefs_paths_(self) -> Any:
        """Each fold's models, with the intercept as a last column. They are kept sparse, and made dense on each use.

        (folds, l1_ratios, Cs, classes or 1, columns). With use_legacy_attributes, it gives each class an array
        (folds, Cs, l1_ratios, columns), without the axis of the ratios if `l1_ratios` is None.
        """
        if not hasattr(self, "_fold_models"):
            raise AttributeError(f"This {type(self).__name__} has no coefs_paths_ until it is fitted anew.")
        models = np.array([np.hstack([dense(coef), intercept]) for coef, intercept in self._fold_models.flat])
        paths = models.reshape(self._fold_models.shape + models.shape[1:])
        if not isinstance(self.scores_, dict):
            return paths
        paths = paths.transpose(3, 0, 2, 1, 4)
        return dict(zip(self.scores_, paths[:, :, :, 0] if self.l1_ratios is None else paths, strict=True))

    def score(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> float:
        """By `scoring`."""
        params = {name: on_host(value) for name, value in self._route_score(sample_weight, params).items()}
        check_is_fitted(self, "coef_")
        return float(scorer_for(self.scoring, self.classes_)(self, on_host(X), on_host(y), **params))

    def _asking_scorer(self) -> Any:
        requests = get_routing_for_object(self.scoring).score.requests
        return self.scoring if any(request is not None for request in requests.values()) else None

    def _grid(self) -> np.ndarray:
        if isinstance(self.Cs, Integral):
            check_count("Cs", self.Cs)
            return np.logspace(-4, 4, int(self.Cs))
        Cs = np.asarray(self.Cs, float)
        if Cs.ndim != 1 or not Cs.size or not (Cs > 0).all():
            raise InputError(f"Cs must be a count, or a list of positive numbers, not {self.Cs!r}.")
        return Cs

    def _report(self, Cs: np.ndarray, ratios: list[float], C: float, ratio: float, scores: np.ndarray) -> None:
        self.Cs_, self.l1_ratios_ = Cs, np.array(ratios)
        found: tuple[Any, Any, Any] = C, ratio, scores
        if self.use_legacy_attributes:
            table = scores[:, 0] if len(ratios) == 1 else scores.swapaxes(1, 2)
            outputs = self.classes_[-len(self.coef_) :]
            found = np.full(len(outputs), C), np.full(len(outputs), ratio), dict.fromkeys(outputs, table)
        self.C_, self.l1_ratio_, self.scores_ = found


def _best(scores: np.ndarray) -> tuple[int, int]:
    """A fold has no say if its score is undefined, as the AUC of one class is."""
    defined = ~np.isnan(scores).all((1, 2))
    return divmod(int(scores[defined].sum(0).argmax()), scores.shape[2])


def _models(validation: Validation, fit_intercept: bool) -> np.ndarray:
    """(folds, l1_ratios, alphas) of pairs: the coefficients, and the intercepts as a column if there are any."""
    models = np.empty(validation.scores.shape, object)
    points = (point for path in validation.paths for point in path.points)
    for place, point in zip(np.ndindex(models.shape), points, strict=True):
        models[place] = point.coef, point.intercept[:, None][:, : int(fit_intercept)]
    return models
