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
    guess: float  # where the search starts; on the loose side, since a fit that misses is the cheaper
    settings: tuple[Setting, ...] = ({},)  # the likeliest first: its time cuts the trials of the others short
    losses: tuple[Loss, ...] = ("logistic", "squared")
    tight: tuple[float, Setting] | None = None  # how it is asked for an optimum, if it is asked


# On nearly separable data adelie converges only along a long path, and on sparse data one thread may be the quicker.
_ADELIE = tuple(
    {"path": path, "threads": threads}
    for path, threads in dict.fromkeys([(4, CORES), (1, CORES), (12, CORES), (50, CORES), (4, 1), (1, 1), (50, 1)])
)
_LIBLINEAR = tuple({"intercept_scaling": scaling} for scaling in (100, 10, 1000))
_GRAM = ({"precompute": True}, {"precompute": False})
_DASK = ({"algorithm": "admm", "rho": 10}, {"algorithm": "admm", "rho": 1}, {"algorithm": "proximal_grad"})

SOLVERS = {
    solver.name: solver
    for solver in (
        Solver("ours", adapters.ours, "ours", 1e-3, tight=(1e-8, {})),
        Solver("adelie", adapters.adelie, "peer", 1e-5, _ADELIE, tight=(1e-11, {"path": 12, "threads": 1})),
        Solver("glum", adapters.glum, "peer", 1e-3),
        Solver("skglm", adapters.skglm, "peer", 1e-4),
        Solver("liblinear", adapters.liblinear, "peer", 1e-3, _LIBLINEAR, losses=("logistic",)),
        Solver("scikit-learn", adapters.scikit_learn, "peer", 1e-3, _GRAM, losses=("squared",)),
        Solver("spark", distributed.spark, "distributed", 1e-6),
        Solver("dask-glm", distributed.dask_glm, "distributed", 1e-4, _DASK),
    )
}
