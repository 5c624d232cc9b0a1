from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin

from torch_adadmm.data import Rows
from torch_adadmm.errors import InputError
from torch_adadmm.estimators.inputs import row_weights, targets, training_features
from torch_adadmm.estimators.regressor import Regressor
from torch_adadmm.problems.linear.supervised import Supervised
from torch_adadmm.run.groups.process_group import ProcessGroup, odd_one_out
from torch_adadmm.run.result import Fit


class LeastSquares(MultiOutputMixin, Regressor):
    """The squared loss with an elastic net. Each column of a 2-D y is fitted on its own."""

    l1_ratio: float
    warm_start: bool
    dual_gap_: Any
    n_iter_: Any

    def _alphas(self, outputs: int, total_weight: float) -> list[float]:
        """For each target, the penalty's weight against the mean loss."""
        raise NotImplementedError

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        with self._group() as group:
            x = training_features(group, self, X)
            columns = np.atleast_2d(targets(self, y, count := x.shape[0], numeric=True, several=True).T)
            weights = row_weights(group, sample_weight, count)
            outputs = group.combine(len(columns) if count else None, _same_outputs)
            alphas = self._alphas(outputs, group.combine(count if weights is None else float(weights.sum()), sum))
            fits = [
                self._fit_one(group, Rows(x, column, weights), output, alphas[output])
                for output, column in enumerate(np.broadcast_to(columns, (outputs, count)))
            ]
        for fit in fits:
            self._heed(fit.report)
        found = [(fit.coef, float(fit.intercept), fit.report.gap, fit.report.iterations) for fit in fits]
        self.coef_, self.intercept_, self.dual_gap_, self.n_iter_ = (
            found[0] if len(found) == 1 else map(np.array, zip(*found, strict=True))
        )

    def _fit_one(self, group: ProcessGroup, rows: Rows, output: int, alpha: float) -> Fit:
        start = self._start(output) if self.warm_start else []
        with self._workers(group, rows, start, **self._problem(self.l1_ratio)) as (worker_group, settings):
            return worker_group.lead(lambda cluster: Supervised(cluster, settings, ()).fit(alpha))


def _same_outputs(counts: list[int | None]) -> int:
    given = {rank: count for rank, count in enumerate(counts) if count is not None}
    if pair := odd_one_out(given):
        odd, usual = pair
        raise InputError(f"On rank {odd}: y has {given[odd]} columns, where rank {usual} has {given[usual]}.")
    return max(given.values())
