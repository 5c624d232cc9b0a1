from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin

from torch_adadmm.data import Rows
from torch_adadmm.estimators.inputs import row_weights, several_targets, target_names, training_features
from torch_adadmm.estimators.regressor import Regressor
from torch_adadmm.problems.linear.supervised import Supervised
from torch_adadmm.problems.linear.targets import ManyTargets
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.result import Fit


class LeastSquares(MultiOutputMixin, Regressor):
    """The squared loss with an elastic net. The columns of a 2-D y share one fit, and each has its own gap."""

    l1_ratio: float
    warm_start: bool
    dual_gap_: Any
    n_iter_: Any

    def _alphas(self, outputs: int, total_weight: float) -> np.ndarray:
        """For each target, the penalty's weight against the mean loss."""
        raise NotImplementedError

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        with self._group() as group:
            x = training_features(group, self, X)
            y, weights = several_targets(group, self, y, x.shape[0]), row_weights(group, sample_weight, x.shape[0])
            names, total = target_names(y), group.combine(len(y) if weights is None else float(weights.sum()), sum)
            alphas, start = self._alphas(len(names) or 1, total), self._start() if self.warm_start else []

            def solve(cluster: Cluster) -> Fit:
                if names:
                    return ManyTargets(cluster, settings, (), names).fit(alphas)
                return Supervised(cluster, settings, ()).fit(float(alphas[0]))

            with self._workers(group, Rows(x, y, weights), start, **self._problem(self.l1_ratio)) as working:
                worker_group, settings = working
                fit = worker_group.lead(solve)
                worker_group.observer.chosen(fit.report)
        self._heed(fit.report)
        self._adopt(fit)
        figures = fit.each or fit.report
        self.dual_gap_, self.n_iter_ = fit.each.gaps if fit.each else fit.report.gap, figures.iterations
