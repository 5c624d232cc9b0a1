from torch import Tensor

from torch_adadmm.linalg.factor import add, apply, cholesky_inverse
from torch_adadmm.solvers.base import LocalSolver


class ClosedForm(LocalSolver):
    """For a quadratic fᵢ, one Newton step on a cached factor of H + P is exact. A wide shard factors m×m instead."""

    def wants_matrix(self) -> bool:
        return self.objective.size <= self.objective.rank

    def prepare(self, curvature: Tensor, metric: Tensor) -> None:
        self._metric = metric
        self._hessian = curvature if curvature.ndim == 2 else None
        if self._hessian is None:
            self._inverse = self.objective.low_rank_inverse(metric)
        else:
            self._inverse = cholesky_inverse(add(curvature, metric))

    def solve(self, dual: Tensor, anchor: Tensor, guess: Tensor | None = None) -> int:
        step = self._inverse(apply(self._metric, anchor - self.x) - self.gradient - dual)
        self.x = self.answer = self.x + step
        if self._hessian is None:
            self.reevaluate()
        else:
            change = self._hessian @ step
            self.value = self.value + step @ self.gradient.add(change, alpha=0.5)
            self.gradient = self.gradient + change
        return 1
