from os import PathLike
from typing import Any, Self

import numpy as np

from torch_adadmm.errors import InputError
from torch_adadmm.estimators.inputs import on_host
from torch_adadmm.estimators.least_squares import LeastSquares
from torch_adadmm.estimators.watching import keeps_model
from torch_adadmm.run.settings import check_number


class Ridge(LeastSquares):
    """Minimises Σ weight·(y − x·w − b)² + alpha·‖w‖₂², as scikit-learn's does. `alpha` may list one for each target.

    `tol` and `dual_gap_` are relative to the objective. The default is tight, since scikit-learn's solves exactly.
    """

    l1_ratio = 0.0
    alpha: Any

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float = 1e-10,
        solver: str = "auto",
        positive: bool = False,
        random_state: Any = None,
        warm_start: bool = False,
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
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        self._fit(X, y, sample_weight)
        self.n_iter_, self.solver_ = np.atleast_1d(self.n_iter_), "adadmm"
        if np.ndim(y if hasattr(y, "ndim") else np.asarray(y)) == 2:
            self.intercept_ = np.atleast_1d(self.intercept_)
        return self

    def _alphas(self, outputs: int, total_weight: float) -> np.ndarray:
        alphas = np.ravel(on_host(self.alpha)).tolist()
        for alpha in alphas:
            check_number("alpha", alpha, 0)
        if len(alphas) not in (1, outputs):
            raise InputError(f"alpha lists {len(alphas)} values for {outputs} targets. Give one, or one for each.")
        return np.broadcast_to(np.divide(alphas, total_weight), outputs)
