"""What every estimator shares: the settings of the run, and the outcome as scikit-learn reports it."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from torch_adadmm.errors import InputError, RunError
from torch_adadmm.estimators.inputs import features
from torch_adadmm.estimators.shards import split_rows
from torch_adadmm.problems.train import holding
from torch_adadmm.run.cluster import Cluster
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.result import Report, Snapshot, SparsePoint
from torch_adadmm.run.settings import AdmmSettings, ProblemSettings, Settings
from torch_adadmm.transport.devices import default_workers

ENTRIES_A_WORKER = 100_000  # with fewer, another worker costs more than it saves
MAX_THREADS = 16  # they share one interpreter


@dataclass
class WarmStart(Observer):
    points: Sequence[np.ndarray] = ()

    def resumed(self) -> Snapshot:
        return Snapshot(0, tuple(map(SparsePoint.of, self.points)))


class AdmmEstimator(BaseEstimator):
    """Every estimator also takes these:

    - `tol`: the relative duality gap at which to stop. `dual_gap_` is the one reached.
    - `max_iter`: the most master updates. `n_iter_` counts them.
    - `workers`: how many share the rows. "auto" is one for each GPU or core, and fewer for small data.
    - `rho`, `gamma`, `tau`: the paper's. With rho="auto" the solver tunes itself.
    - `device`: "auto", "cpu" or "cuda". With "auto", a torch tensor stays where it is.
    - `transport`: "threads", "processes" or "simulated".

    scikit-learn's parameters that only steer its own solvers are accepted, and have no effect.
    """

    tol: float
    max_iter: int
    random_state: Any
    workers: Any
    rho: Any
    gamma: Any
    tau: Any
    device: str
    transport: str

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Stores a constructor's arguments as they are, which is all that scikit-learn lets it do."""
        self.__dict__.update((name, value) for name, value in arguments.items() if name != "self")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _settings(self, x: Any, **problem: Any) -> Settings:
        device, workers = self.device, self.workers
        if device == "auto" and isinstance(x, torch.Tensor):
            device = x.device.type
        if workers == "auto":
            entries = x.nnz if sparse.issparse(x) else x.shape[0] * x.shape[1]
            most = 1 if getattr(x, "is_cuda", False) else 1 + entries // ENTRIES_A_WORKER
            workers = 1 if most == 1 else min(default_workers(device, "gloo"), most, MAX_THREADS)
        return Settings(
            workers,
            ProblemSettings(**problem),
            AdmmSettings(self.rho, self.gamma, self.tau, tol=self.tol, max_iter=self.max_iter),
            transport=self.transport,
            device=device,
            dtype="float32" if x.dtype in (np.float32, torch.float32) else "float64",
            seed=int(self.random_state) if isinstance(self.random_state, Integral) else 0,
        )

    @contextmanager
    def _workers(
        self,
        x: Any,
        y: np.ndarray,
        weights: np.ndarray | None,
        start: Sequence[np.ndarray] = (),
        training: np.ndarray | None = None,
        **problem: Any,
    ) -> Iterator[tuple[Cluster, Settings]]:
        try:
            settings = self._settings(x, **problem)
            with holding(split_rows(x, y, weights, settings.workers, training), settings, WarmStart(start)) as cluster:
                yield cluster, settings
        except InputError as error:
            raise InputError(_in_python(str(error))) from None

    def _heed(self, report: Report) -> None:
        if report.status == "failed":
            raise RunError(report.message)
        if report.status != "converged":
            warnings.warn(_in_python(report.message), ConvergenceWarning, stacklevel=3)

    def _scores(self, x: Any, coef: str, offset: Any) -> Any:
        """X·coefᵀ + offset(self), as a tensor if X is one."""
        check_is_fitted(self, coef)
        x, weights = features(self, x, fitting=False), getattr(self, coef).T
        if isinstance(x, torch.Tensor):
            return x @ x.new_tensor(weights) + x.new_tensor(offset(self))
        return x @ weights + offset(self)


def _in_python(message: str) -> str:
    """A key of the command line is a parameter of the same name here."""
    return re.sub(r"\b(admm|problem)\.(?=[a-z])", "", message)
