from os import PathLike
from typing import Any

from torch_adadmm.estimators.elastic_net_cv import ElasticNetCV


class LassoCV(ElasticNetCV):
    """A Lasso whose alpha has the least mean squared error under cross-validation. The workers start and load once.

    `alphas` is a list, or how many to try between the smallest that zeroes the model and `eps` times that.
    A fit leaves `alpha_`, `alphas_`, `mse_path_` (alphas, folds) and `coef_path_` (alphas, features), which is sparse.
    """

    l1_ratio = 1.0

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        n_alphas: int | None = None,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 100_000,
        tol: float = 1e-4,
        copy_X: bool = True,
        cv: Any = None,
        verbose: Any = False,
        n_jobs: int | None = None,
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
    ) -> None:
        self._keep(locals())
