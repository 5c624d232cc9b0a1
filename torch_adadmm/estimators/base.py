"""What every estimator shares: the settings of the run, and the outcome as scikit-learn reports it."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from torch_adadmm.data import Rows, stored_entries
from torch_adadmm.errors import InputError, RunError
from torch_adadmm.estimators.agreement import is_single
from torch_adadmm.estimators.inputs import dense, features, linear_scores, on_host, require_finite
from torch_adadmm.estimators.shards import interleaved, shards_of
from torch_adadmm.estimators.watching import was_interrupted, watching
from torch_adadmm.losses import LOSSES
from torch_adadmm.prediction.module import linear_module
from torch_adadmm.problems.shards.column_shard import ColumnShard
from torch_adadmm.problems.shards.shard import Shard
from torch_adadmm.run.checks import check_settings
from torch_adadmm.run.groups.process_group import ProcessGroup, WorkerGroup
from torch_adadmm.run.groups.script import joined
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.requests import Load
from torch_adadmm.run.result import Report, SparsePoint
from torch_adadmm.run.settings import AdmmSettings, ProblemSettings, Settings, check_count
from torch_adadmm.run.worker.node import Host
from torch_adadmm.transport.devices import default_workers, for_data

ENTRIES_A_WORKER = 100_000  # with fewer, another worker costs more than it saves
MAX_THREADS = 16  # they share one interpreter
# Each rank may have its own of these. Of those that steer the master, rank 0's count.
OWN_TO_A_RANK = ("device", "log_dir", "random_state", "warm_start", "verbose", "n_jobs")


class Idle(AdmmSettings):
    """With max_iter=0, which scikit-learn allows and the command refuses."""

    def __post_init__(self) -> None:
        others: dict[str, Any] = vars(self) | {"max_iter": 1}
        AdmmSettings(**others)  # checks them


class AdmmEstimator(BaseEstimator):
    """Every estimator also takes these:

    - `tol`: the relative duality gap at which to stop. `dual_gap_` is the one reached.
    - `max_iter`: the most master updates. `n_iter_` counts them. With 0, the model is the one that a fit starts from.
    - `time_limit`: the most seconds to solve for. The model is then the best so far, as it is after Ctrl-C.
    - `verbose`: shows a progress bar.
    - `workers`: how many share the rows. "auto" is one for each GPU or core, and fewer for small data.
    - `method`: "admm" or "newton". "auto" is Newton's, unless `rho`, `gamma`, `tau` or the problem asks for ADMM.
    - `rho`, `gamma`, `tau`: the paper's. With rho="auto" the solver tunes itself.
    - `device`: "auto", "cpu", "cuda" or one GPU. With "auto", a tensor stays where it is, and a small array on the CPU.
    - `transport`: "threads", "processes" or "simulated". With "torchrun", each rank of a script passes its own rows.
    - `replicas`: how many workers hold each share of the rows. A second one steps in when the first is late.
    - `backend`: "gloo" or "nccl", between processes or ranks.
    - `log_dir`: a folder for TensorBoard, in which each fit makes a run.

    scikit-learn's parameters that only steer its own solvers are accepted, and have no effect.
    """

    coef_: Any
    intercept_: Any
    tol: float
    max_iter: int | None
    random_state: Any
    workers: Any
    rho: Any
    gamma: Any
    tau: Any
    device: str
    transport: str
    backend = "gloo"  # the pickles of the first release lack these three
    replicas = 1
    log_dir: Any = None
    method = "auto"  # and those of the second lack this
    time_limit: float | None = None  # and those of the third these
    verbose: Any = False

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Stores a constructor's arguments as they are, which is all that scikit-learn lets it do."""
        self.__dict__.update((name, value) for name, value in arguments.items() if name != "self")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _method(self) -> str:
        return self.method

    def _call(self) -> dict[str, Any]:
        shared = {name: value for name, value in self.get_params(deep=False).items() if name not in OWN_TO_A_RANK}
        return {"estimator": type(self).__name__} | shared

    def _settings(self, group: ProcessGroup, rows: Rows, **problem: Any) -> Settings:
        x: Any = rows.features
        entries, workers = stored_entries(x) + rows.target.size * (rows.target.ndim > 1), self.workers
        device = str(x.device) if self.device == "auto" and isinstance(x, torch.Tensor) else str(self.device)
        device = for_data(device, entries, self.backend)
        if group.spans_ranks:
            if workers not in ("auto", group.size):
                raise InputError(f"workers={workers}, but each of the {group.size} ranks is one. Leave workers out.")
            workers = group.size
        elif workers == "auto":
            most = 1 if getattr(x, "is_cuda", False) else 1 + entries // ENTRIES_A_WORKER
            workers = 1 if most == 1 else min(default_workers(device, self.backend), most, MAX_THREADS)
            check_count("replicas", self.replicas)
            workers = max(workers, self.replicas)
        max_iter = AdmmSettings.max_iter if self.max_iter is None else self.max_iter
        check_count("max_iter", max_iter, 0)
        return Settings(
            workers,
            ProblemSettings(**problem),
            (AdmmSettings if max_iter else Idle)(
                self.rho, self.gamma, self.tau, tol=self.tol, max_iter=max_iter, time_limit=self.time_limit
            ),
            transport=self.transport,
            backend=self.backend,
            replicas=self.replicas,
            method=self._method(),
            device=device,
            dtype="float32" if is_single(x) else "float64",
            seed=int(self.random_state) if isinstance(self.random_state, Integral) else 0,
        )

    @contextmanager
    def _group(self) -> Iterator[ProcessGroup]:
        """All of a fit that can fail on one rank alone belongs inside."""
        try:
            with joined(self.transport, self.backend, self._call) as group:
                yield group
        except InputError as error:
            raise InputError(_in_python(str(error))) from error.__cause__

    @contextmanager
    def _workers(
        self, group: ProcessGroup, rows: Rows, start: Sequence[np.ndarray] = (), **problem: Any
    ) -> Iterator[tuple[WorkerGroup, Settings]]:
        settings = self._settings(group, rows, **problem)
        check_settings(settings)
        hosts = _hosts(group, rows, settings)
        with (
            self._observer(group) as board,
            watching(board, type(self).__name__ if self.verbose else None, not group.rank) as observer,
            group.working(hosts, settings, observer) as worker_group,
        ):
            worker_group.lead(partial(_load, start))
            yield worker_group, settings

    def _observer(self, group: ProcessGroup) -> AbstractContextManager[Observer]:
        if self.log_dir is None or group.rank:
            return nullcontext(Observer())
        from torch_adadmm.outputs.board import Board  # TensorBoard is slow to import

        plain = {name: value for name, value in self.get_params(deep=False).items() if isinstance(value, Real | str)}
        plain.pop("log_dir", None)
        return Board(self.log_dir, {"estimator": type(self).__name__} | plain)

    def _heed(self, report: Report) -> None:
        if report.status == "failed":
            raise RunError(report.message)
        if report.status != "converged" and not was_interrupted():
            warnings.warn(_in_python(report.message), ConvergenceWarning, stacklevel=4)

    def to_module(self, device: Any = None, dtype: torch.dtype | None = None) -> torch.nn.Linear:
        """A layer that gives the model's scores, before any link. Its type is torch's default, unless one is given."""
        return linear_module(*self._linear(), device, dtype)

    def _linear(self) -> tuple[np.ndarray, Any]:
        """The coefficients and the intercepts."""
        check_is_fitted(self, "coef_")
        return dense(self.coef_), self.intercept_

    def _scores(self, x: Any) -> Any:
        """X·coefᵀ + intercept, as a tensor if X is one."""
        coef, intercept = self._linear()
        return linear_scores(features(self, x, fitting=False), coef.T, intercept)


def _hosts(group: ProcessGroup, rows: Rows, settings: Settings) -> Sequence[Host]:
    if settings.problem.split == "rows":
        workers, loss = settings.workers // group.size, LOSSES[settings.problem.loss]
        is_svm = loss.classifies and loss.dual_curvature is not None  # dual ascent is slow on a shard of one class
        if is_svm and settings.problem.alpha != "cv":  # folds go by the rows' order
            rows = interleaved(rows, workers)
        blocks = shards_of(rows, workers)
        return [Shard(block, group.rank + number, settings) for number, block in enumerate(blocks)]
    if group.spans_ranks:
        raise InputError('split="features" needs all the rows, and in a script a rank has only its own. Leave it out.')
    if rows.target.ndim > 1:
        raise InputError('split="features" takes one target. Leave it out.')
    require_finite(rows.features)
    if getattr(rows.features, "is_sparse_csr", False):  # each worker takes its columns on the host
        rows = replace(rows, features=on_host(rows.features))
    return [ColumnShard(rows, worker, settings) for worker in range(settings.workers)]


def _load(start: Sequence[np.ndarray], cluster: Cluster) -> None:
    cluster.load(Load())
    cluster.points = list(map(SparsePoint.of, start))


def _in_python(message: str) -> str:
    """A key of the command line is a parameter of the same name here."""
    return re.sub(r"\b((admm|problem)\.(?=[a-z])|data\.(?=replicas))", "", message)
