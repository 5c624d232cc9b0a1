import math

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_adadmm.data import Rows
from torch_adadmm.experiments.base import Experiment
from torch_adadmm.penalties import Penalty
from torch_adadmm.penalties.ball import InUnitBall

ROWS = 1000  # m
DENSITY = 0.01
MAX_STEPS = 10_000


class PaperSparsePca(Experiment):
    """−Σ‖Bᵢw‖² + θ‖w‖₁, with sparse Bᵢ whose entries are uniform on (0, 1). Only ‖w‖₂ ≤ 1 bounds it below."""

    loss = "variance"
    odds = (0.1, 0.8)

    def rows(self, worker: int) -> Rows:
        own, cells = self.generator(worker), ROWS * self.features
        filled = own.choice(cells, round(DENSITY * cells), replace=False)
        matrix = sparse.csr_array((own.random(len(filled)), divmod(filled, self.features)), (ROWS, self.features))
        return Rows(matrix, np.zeros(ROWS), np.ones(ROWS))

    def start(self) -> Tensor:
        """A random direction, as 0 is a KKT point."""
        w = torch.from_numpy(self.generator().normal(size=self.features))
        return w / w.norm()

    def penalty(self, alpha: float) -> Penalty:
        return InUnitBall(super().penalty(alpha))

    def reference(self, workers: int, alpha: float) -> float:
        """Proximal gradient steps from the run's own start, until the objective no longer falls."""
        matrix = sparse.vstack([self.rows(worker).features for worker in range(workers)])
        gram = torch.from_numpy((matrix.T @ matrix).toarray())
        # Steps about as short as ADMM's keep to the same basin where there are several.
        step = 1 / (6 * gram.sum(1).max())
        penalty, w, value = self.penalty(alpha), self.start(), math.inf
        for _ in range(MAX_STEPS):
            image = gram @ w
            before, value = value, penalty.value(w) - float(w @ image)
            if value >= before:
                break
            w = penalty.prox(w + 2 * step * image, step)
        return value
