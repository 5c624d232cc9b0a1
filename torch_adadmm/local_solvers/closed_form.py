from torch import Tensor

from torch_adadmm.curvature.metrics import Metric
from torch_adadmm.local_solvers.base import LocalSolution, LocalSolver


class ClosedForm(LocalSolver):
    """For a quadratic fᵢ, one Newton step on a cached factor of H + P is exact. A wide shard factors m×m instead."""

    needs_quadratic = True

    def wants_matrix(self, kind: type[Metric]) -> bool:
        return self.objective.size <= self.objective.rank or not kind.elementwise

    def prepare(self, curvature: Metric, metric: Metric) -> bool:
        self._curvature, self._metric = curvature, metric
        self._inverse = (
            curvature.inverse(metric) if curvature.whole else self.objective.low_rank_inverse(metric.diagonal())
        )
        return False

    def solve(self, start: LocalSolution, dual: Tensor, anchor: Tensor, guess: Tensor | None = None) -> LocalSolution:
        step = self._inverse(self._metric.times(anchor - start.point) - start.gradient - dual)
        x = start.point + step
        if not self._curvature.whole:
            return LocalSolution(x, *self.objective.evaluate(x), x, 1)
        change = self._curvature.times(step)
        value = start.value + step @ start.gradient.add(change, alpha=0.5)
        return LocalSolution(x, value, start.gradient + change, x, 1)
