from os import PathLike
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.metadata_routing import UNUSED

from torch_adadmm.estimators.least_squares import LeastSquares
from torch_adadmm.estimators.watching import keeps_model
from torch_adadmm.run.settings import check_number


class ElasticNet(LeastSquares):
    """Minimises mean ½(y − x·w − b)² + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖₂²), as scikit-learn's does.

    `tol` and `dual_gap_` are relative to the objective. The columns of a 2-D y share one fit.
    """

    __metadata_request__fit: ClassVar = {"check_input": UNUSED}

    alpha: float

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: Any = False,
        max_iter: int = 100_000,
        copy_X: bool = True,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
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
        verbose: Any = False,
    ) -> None:
        self._keep(locals())

    @keeps_model
    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """`check_input` has no effect: the checks take no pass of their own over an array."""
        self._fit(X, y, sample_weight)
        return self

    def _alphas(self, outputs: int, total_weight: float) -> np.ndarray:
        check_number("alpha", self.alpha, 0)
        return np.full(outputs, float(self.alpha))
