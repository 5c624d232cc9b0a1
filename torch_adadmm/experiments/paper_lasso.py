import math

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.curvature.metrics.curvature import Dense
from torch_adadmm.data import Rows
from torch_adadmm.experiments.base import Experiment
from torch_adadmm.subproblems.choice import solver_for

ROWS = 200  # m
SUPPORT = 0.05
NOISE = 0.1  # the paper gives the variance, 0.01
REFINEMENTS = 3  # the master's solver may stop at a small share of the error that it began with
RIDGE = 1e-10  # relative; it makes a wide problem definite, and moves the optimal value by its square


class PaperLasso(Experiment):
    """Σ‖Aᵢw − bᵢ‖² + θ‖w‖₁, with Gaussian Aᵢ and bᵢ = Aᵢw⁰ + noise for a sparse w⁰."""

    loss = "squared"
    odds = (0.1, 0.1, 0.3, 0.8)

    def rows(self, worker: int) -> Rows:
        shared, own = self.generator(), self.generator(worker)
        truth = shared.normal(size=self.features)
        truth[shared.permutation(self.features)[math.ceil(SUPPORT * self.features) :]] = 0
        matrix = own.normal(size=(ROWS, self.features))
        return Rows(matrix, matrix @ truth + NOISE * own.normal(size=ROWS), np.full(ROWS, 2.0))

    def start(self) -> Tensor:
        return torch.zeros(self.features, dtype=torch.float64)

    def reference(self, workers: int, alpha: float) -> float:
        shards = [self.rows(worker) for worker in range(workers)]
        matrix = torch.from_numpy(np.vstack([shard.features for shard in shards]))
        target = torch.from_numpy(np.concatenate([shard.target for shard in shards]))
        hessian, linear, w = 2 * matrix.T @ matrix, 2 * matrix.T @ target, self.start()
        hessian.diagonal().mul_(1 + RIDGE)
        # On a wide problem, the active set would hold far more columns than rows if it began at a small θ.
        wide = alpha and len(target) <= len(w)
        for theta in np.geomspace(float(linear.abs().max()), alpha, 30) if wide else [alpha]:
            w = solver_for(self.penalty(theta), Dense(hessian))(linear, w)
        for _ in range(REFINEMENTS):
            w = solver_for(self.penalty(alpha), Dense(hessian))(linear, w)
        return float((matrix @ w - target).square().sum()) + self.penalty(alpha).value(w)
