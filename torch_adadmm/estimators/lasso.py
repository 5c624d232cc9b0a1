from os import PathLike
from typing import Any

from torch_adadmm.estimators.elastic_net import ElasticNet


class Lasso(ElasticNet):
    """Minimises mean ½(y − x·w − b)² + alpha·‖w‖₁, as scikit-learn's does.

    `tol` and `dual_gap_` are relative to the objective. The columns of a 2-D y share one fit.
    """

    l1_ratio = 1.0

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: Any = False,
        copy_X: bool = True,
        max_iter: int = 100_000,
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
