from typing import Any, Self

from sklearn.base import RegressorMixin

from torch_adadmm.estimators.base import AdmmEstimator
from torch_adadmm.run.settings import ProblemSettings


class Lasso(RegressorMixin, AdmmEstimator):
    """Minimises mean ½(y − x·w − b)² + alpha·‖w‖₁. `tol` is the relative duality gap at which to stop."""

    def __init__(
        self, alpha: float = 1.0, *, tol: float = 1e-4, workers: Any = "auto", transport: str = "threads"
    ) -> None:
        self.alpha, self.tol, self.workers, self.transport = alpha, tol, workers, transport

    def fit(self, X: Any, y: Any) -> Self:
        self._solve(*self._validate(X, y), ProblemSettings("squared", self.alpha))
        return self
