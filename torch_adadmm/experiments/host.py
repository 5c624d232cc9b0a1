import torch

from torch_adadmm.experiments.base import Experiment
from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.matrices.build import as_matrix
from torch_adadmm.losses import LOSSES
from torch_adadmm.objectives.linear import LinearObjective
from torch_adadmm.run.requests import Load


class GeneratedShard:
    """A worker that makes its own rows, and uses them as they are: no centring, no mean and no intercept."""

    objective: LinearObjective
    autograd = False

    def __init__(self, experiment: Experiment, worker: int, dtype: str) -> None:
        self._experiment, self._worker, self._dtype = experiment, worker, dtype

    def load(self, request: Load, device: torch.device) -> int:
        rows, loss = self._experiment.rows(self._worker), LOSSES[self._experiment.loss]()
        target, weights = (torch.tensor(values, device=device) for values in (rows.target, rows.weights))
        ones = target.new_ones(self._experiment.features)
        features = Features(as_matrix(rows.features, self._dtype, device), 0 * ones, ones, intercept=False)
        # The columns are drawn alike, so their mean also serves one that happens to be empty.
        typical = abs(loss.curvature_range[0]) * features.gram_diagonal(weights).mean() * ones
        self.objective = LinearObjective(features, loss, target, weights, typical)
        return len(target)
