"""Sparse models on data spread over many processes, by asynchronous distributed ADMM."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torch_adadmm.errors import InputError, RunError

if TYPE_CHECKING:
    from torch_adadmm.estimators.elastic_net import ElasticNet
    from torch_adadmm.estimators.elastic_net_cv import ElasticNetCV
    from torch_adadmm.estimators.lasso import Lasso
    from torch_adadmm.estimators.lasso_cv import LassoCV
    from torch_adadmm.estimators.linear_svc import LinearSVC
    from torch_adadmm.estimators.logistic_regression import LogisticRegression
    from torch_adadmm.estimators.logistic_regression_cv import LogisticRegressionCV
    from torch_adadmm.estimators.minimize import minimize
    from torch_adadmm.estimators.ridge import Ridge
    from torch_adadmm.estimators.sparse_classifier import SparseClassifier
    from torch_adadmm.estimators.sparse_pca import SparsePCA
    from torch_adadmm.estimators.sparse_regressor import SparseRegressor
    from torch_adadmm.prediction.model import load_model
    from torch_adadmm.problems.custom import Solution

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "InputError",
    "Lasso",
    "LassoCV",
    "LinearSVC",
    "LogisticRegression",
    "LogisticRegressionCV",
    "Ridge",
    "RunError",
    "Solution",
    "SparseClassifier",
    "SparsePCA",
    "SparseRegressor",
    "load_model",
    "minimize",
]

# Loaded on first use: every worker process, and `adadmm --help`, would pay for an import made here.
_HOMES = {
    "ElasticNet": "estimators.elastic_net",
    "ElasticNetCV": "estimators.elastic_net_cv",
    "Lasso": "estimators.lasso",
    "LassoCV": "estimators.lasso_cv",
    "LinearSVC": "estimators.linear_svc",
    "LogisticRegression": "estimators.logistic_regression",
    "LogisticRegressionCV": "estimators.logistic_regression_cv",
    "Ridge": "estimators.ridge",
    "SparseClassifier": "estimators.sparse_classifier",
    "SparsePCA": "estimators.sparse_pca",
    "SparseRegressor": "estimators.sparse_regressor",
    "Solution": "problems.custom",
    "load_model": "prediction.model",
    "minimize": "estimators.minimize",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
