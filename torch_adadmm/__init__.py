"""Sparse models on data spread over many processes, by asynchronous distributed ADMM."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torch_adadmm.errors import InputError, RunError

if TYPE_CHECKING:
    from torch_adadmm.estimators.lasso import Lasso
    from torch_adadmm.estimators.logistic_regression import LogisticRegression
    from torch_adadmm.problems.custom import Solution, minimize

__all__ = ["InputError", "Lasso", "LogisticRegression", "RunError", "Solution", "minimize"]

# Loaded on first use: every worker process, and `adadmm --help`, would pay for an import made here.
_HOMES = {
    "Lasso": "estimators.lasso",
    "LogisticRegression": "estimators.logistic_regression",
    "Solution": "problems.custom",
    "minimize": "problems.custom",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
