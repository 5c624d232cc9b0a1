"""The solvers that are compared, and the settings that each is tried with."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from scipy import sparse

from benchmarks import adapters, distributed
from benchmarks.adapters import CORES, Fit
from benchmarks.problems import Problem

Setting = dict[str, Any]  # keywords of the adapter's fit

_MOST_CHOLESKY_VARIABLES = 5000
_MOST_GRAM_COLUMNS = 15_000


@dataclass(frozen=True)
class Solver:
    name: str
    adapter: Callable[[Problem], Fit]
    role: Literal["ours", "peer", "distributed"]
    # Empty for a problem that it does not take. The likeliest first: its time cuts the trials of the others short.
    settings: Callable[[Problem], list[Setting]]
    guess: float  # where the search starts; on the loose side, since a fit that misses is the cheaper
    tight: float | None = None  # the tolerance at which it is asked for an optimum, if it may be asked
    imports: tuple[str, ...] = ()  # done once for a whole run
    contenders: int = 1  # how many of its settings are tried against another peer's slow fit
    compiles: bool = False  # at its first fit, which is then also done once; it must start no OpenMP threads


def _mixes_penalties(problem: Problem) -> bool:
    return 0 < problem.l1_ratio < 1


def _ours(problem: Problem) -> list[Setting]:
    return [] if "hinge" in problem.loss and _mixes_penalties(problem) else [{}]


def _adelie(problem: Problem) -> list[Setting]:
    """On nearly separable data it converges only along a long path, and on sparse data one thread may be quicker."""
    if problem.mcp or problem.loss in ("hinge", "squared_hinge", "tweedie", "quantile"):
        return []
    if problem.loss == "softmax" and problem.l1_ratio:  # its L1 would group the classes
        return []
    likelier, other = (1, CORES) if sparse.issparse(problem.x) else (CORES, 1)
    paths = (12, 4, 1, 50) if problem.l1_ratio else (1, 4)
    pairs = dict.fromkeys((path, threads) for threads in (likelier, other) for path in paths)
    return [{"path": path, "threads": threads} for path, threads in pairs]


def _is_plain(problem: Problem) -> bool:
    return problem.loss in ("logistic", "squared") and not problem.mcp and problem.group_size == 1


def _glum(problem: Problem) -> list[Setting]:
    return [{}] if _is_plain(problem) or problem.loss == "tweedie" else []


def _skglm(problem: Problem) -> list[Setting]:
    if problem.loss == "hinge":
        return [] if problem.l1_ratio or problem.fit_intercept else [{}]
    return [{}] if problem.mcp or problem.group_size > 1 or (_is_plain(problem) and problem.l1_ratio) else []


def _liblinear(problem: Problem) -> list[Setting]:
    if problem.loss in ("squared", "softmax", "tweedie", "quantile") or _mixes_penalties(problem):
        return []
    if problem.loss == "hinge":
        duals = [] if problem.l1_ratio else [True]
    else:
        duals = [False] if problem.l1_ratio else [problem.loss != "logistic", problem.loss == "logistic"]
    if not problem.fit_intercept:
        return [{"dual": dual} for dual in duals]
    scalings = (100, 10, 1000) if problem.l1_ratio else (10, 1, 100)
    return [{"dual": dual, "intercept_scaling": scaling} for scaling in scalings for dual in duals]


def _coordinate_descent(problem: Problem) -> list[Setting]:
    if problem.loss != "squared" or not _is_plain(problem):
        return []
    # On sparse data it ignores precompute.
    grams = (False,) if sparse.issparse(problem.x) or problem.x.shape[1] > _MOST_GRAM_COLUMNS else (True, False)
    return [{"precompute": gram, "selection": order} for gram in grams for order in ("cyclic", "random")]


def _smooth(problem: Problem) -> list[Setting]:
    """The thread pools of numpy, scipy and OpenMP get in each other's way, so one thread may be the quicker."""
    if problem.loss not in ("logistic", "softmax") or problem.l1_ratio:
        return []
    return [{"threads": threads} for threads in dict.fromkeys((1, CORES))]


def _cholesky(problem: Problem) -> list[Setting]:
    return _smooth(problem)[::-1] if problem.x.shape[1] * problem.outputs <= _MOST_CHOLESKY_VARIABLES else []


def _saga(problem: Problem) -> list[Setting]:
    return [{}] if problem.loss == "softmax" and problem.l1_ratio else []


def _bounded_lbfgs(problem: Problem) -> list[Setting]:
    if problem.loss != "softmax" or problem.l1_ratio != 1 or not problem.fit_intercept:
        return []
    return [{"threads": threads} for threads in dict.fromkeys((1, CORES))]


def _highs(problem: Problem) -> list[Setting]:
    if problem.loss not in ("hinge", "quantile") or problem.l1_ratio != 1 or not problem.fit_intercept:
        return []
    return [{"method": method} for method in ("highs-ipm", "highs-ds")]


def _spark(problem: Problem) -> list[Setting]:
    return [{}] if _is_plain(problem) and problem.l1_ratio == 1 and problem.fit_intercept else []


def _dask_glm(problem: Problem) -> list[Setting]:
    admm: list[Setting] = [{"algorithm": "admm", "rho": rho} for rho in (10, 1)]
    return [*admm, {"algorithm": "proximal_grad"}] if _spark(problem) else []


_SKLEARN = ("sklearn.linear_model", "sklearn.svm")

SOLVERS = {
    solver.name: solver
    for solver in (
        Solver("ours", adapters.ours, "ours", _ours, 1e-3, 1e-8, ("torch", *_SKLEARN)),
        Solver("adelie", adapters.adelie, "peer", _adelie, 1e-5, 1e-12, ("adelie",)),
        Solver("glum", adapters.glum, "peer", _glum, 1e-3, 1e-8, ("glum",)),
        Solver("skglm", adapters.skglm, "peer", _skglm, 1e-3, 1e-9, ("skglm",), compiles=True),
        Solver("liblinear", adapters.liblinear, "peer", _liblinear, 1e-3, 1e-8, _SKLEARN, contenders=2),
        Solver("scikit-learn", adapters.coordinate_descent, "peer", _coordinate_descent, 1e-3, 1e-7, _SKLEARN),
        *(
            Solver(name, partial(adapters.smooth_logistic, name), "peer", settings, 1e-5, 1e-9, _SKLEARN)
            for name, settings in (("newton-cg", _smooth), ("lbfgs", _smooth), ("newton-cholesky", _cholesky))
        ),
        Solver("saga", adapters.saga, "peer", _saga, 1e-3, 1e-6, _SKLEARN),
        Solver("l-bfgs-b", adapters.bounded_lbfgs, "peer", _bounded_lbfgs, 1e-6, 1e-9),
        Solver("highs", adapters.highs, "peer", _highs, 1e-4, 1e-8),
        Solver("spark", distributed.spark, "distributed", _spark, 1e-6),
        Solver("dask-glm", distributed.dask_glm, "distributed", _dask_glm, 1e-4),
    )
}


@dataclass(frozen=True)
class Favourite:
    """The peer that is likeliest to be the fastest on a problem. It only decides where the search starts."""

    solver: str
    tol: float
    setting: Setting


FAVOURITES = {
    "a9a": Favourite("glum", 1e-3, {}),
    "w8a": Favourite("glum", 1e-4, {}),
    "news20": Favourite("skglm", 1e-5, {}),
    "tall_lasso": Favourite("scikit-learn", 1e-3, {"precompute": True, "selection": "cyclic"}),
    "digit_softmax": Favourite("newton-cg", 1e-6, {"threads": CORES}),
    "embedding_softmax": Favourite("newton-cg", 1e-5, {"threads": CORES}),
    "text_softmax": Favourite("newton-cg", 1e-7, {"threads": 1}),
    "text_svm": Favourite("liblinear", 1e-2, {"dual": True}),
    "text_hinge": Favourite("liblinear", 1e-3, {"dual": True}),
    "text_weak_l1": Favourite("liblinear", 1e-6, {"dual": False, "intercept_scaling": 10}),
    "click_ridge": Favourite("newton-cg", 1e-7, {"threads": 1}),
    "click_l1": Favourite("adelie", 1e-9, {"path": 4, "threads": 1}),
    "dense_enet": Favourite("scikit-learn", 1e-5, {"precompute": True, "selection": "cyclic"}),
    "interactions": Favourite("scikit-learn", 1e-4, {"precompute": True, "selection": "random"}),
    "sorted_svm": Favourite("liblinear", 3e-2, {"dual": True}),
    "sorted_hinge": Favourite("liblinear", 3e-4, {"dual": True}),
    "common_factor": Favourite("liblinear", 3e-5, {"dual": False, "intercept_scaling": 100}),
    "l1_hinge": Favourite("highs", 1e-4, {"method": "highs-ipm"}),
    "l1_quantile": Favourite("highs", 3e-4, {"method": "highs-ipm"}),
    "many_groups": Favourite("adelie", 3e-11, {"path": 1, "threads": CORES}),
    "small_classes": Favourite("l-bfgs-b", 3e-7, {"threads": 1}),
    "outlier_products": Favourite("scikit-learn", 1e-4, {"precompute": True, "selection": "cyclic"}),
}
