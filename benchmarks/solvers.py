"""The solvers that are compared, and the settings that each is tried with."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from benchmarks import adapters, distributed
from benchmarks.adapters import CORES, Fit
from benchmarks.problems import Loss, Problem

Setting = dict[str, Any]  # keywords of the adapter's fit


@dataclass(frozen=True)
class Solver:
    name: str
    adapter: Callable[[Problem], Fit]
    role: Literal["ours", "peer", "distributed"]
    guess: float  # the tolerance at which the search starts
    settings: tuple[Setting, ...] = ({},)  # the likeliest first: its time cuts the trials of the others short
    losses: tuple[Loss, ...] = ("logistic", "squared")
    tight: float | None = None  # the tolerance at which it is asked for an optimum, if it is asked


_ADELIE = tuple({"path": path, "threads": threads} for threads in dict.fromkeys((CORES, 1)) for path in (1, 4, 12))
_LIBLINEAR = tuple({"intercept_scaling": scaling} for scaling in (100, 10, 10_000))
_GRAM = ({"precompute": True}, {"precompute": False})
_DASK = ({"algorithm": "admm"}, {"algorithm": "proximal_grad"})

SOLVERS = {
    solver.name: solver
    for solver in (
        Solver("ours", adapters.ours, "ours", 1e-3, tight=1e-8),
        Solver("adelie", adapters.adelie, "peer", 1e-8, _ADELIE, tight=1e-12),
        Solver("glum", adapters.glum, "peer", 1e-4),
        Solver("skglm", adapters.skglm, "peer", 1e-5),
        Solver("liblinear", adapters.liblinear, "peer", 1e-4, _LIBLINEAR, losses=("logistic",)),
        Solver("scikit-learn", adapters.scikit_learn, "peer", 1e-3, _GRAM, losses=("squared",)),
        Solver("spark", distributed.spark, "distributed", 1e-7),
        Solver("dask-glm", distributed.dask_glm, "distributed", 1e-5, _DASK),
    )
}
