import math
from os import PathLike
from typing import Any, Self

from torch_adadmm.estimators.probabilities import LogisticClassifier
from torch_adadmm.estimators.watching import keeps_model


class LogisticRegression(LogisticClassifier):
    """Minimises C·Σ log(1 + exp(−y·(x·w + b))) + l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖₂², as scikit-learn's does.

    More than two classes get the softmax. The intercept is never penalised, whatever `solver` says: scikit-learn's
    liblinear solver penalises it. `tol` is a relative duality gap.
    """

    C: float
    l1_ratio: float | None
    warm_start: bool

    def __init__(
        self,
        penalty: str | None = "deprecated",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        tol: float = 1e-4,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str = "lbfgs",
        max_iter: int = 100_000,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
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
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if self.penalty is None and self.C not in (1, math.inf):
            self._warn_of_ignored("C", self.C)
        C = math.inf if self.penalty is None else self.C
        self._fit(X, y, sample_weight, C, self.warm_start, "logistic", self._l1_ratio(self.l1_ratio))
        return self
