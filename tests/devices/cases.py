"""A small instance of every problem and iteration."""

import numpy as np
from scipy import sparse

from tests.fitting import settings_for, split
from torch_adadmm.data import Rows
from torch_adadmm.losses import LOSSES
from torch_adadmm.problems.train import train_on_rows
from torch_adadmm.run.settings import DelaySettings

FORMS = {
    "dense-float64": (np.asarray, "float64"),
    "sparse-float32": (sparse.csr_array, "float32"),
    "dense-float32": (np.asarray, "float32"),
    "sparse-float64": (sparse.csr_array, "float64"),
}
WIDE = {"shape": (40, 300), "density": 0.04}
VERY_WIDE = {"shape": (60, 2100), "density": 0.01}
PAPER = {"admm": {"rho": 0.05, "max_iter": 10}}
CV = {"alpha": "cv", "folds": 2, "path_length": 5, "path_ratio": 0.1}
STRAGGLER = {"delay": DelaySettings((0.0, 0.05))}

CASES = {
    **{loss: {"loss": loss} for loss in LOSSES if LOSSES[loss].supervised},
    "no penalty": {"loss": "logistic", "alpha": 0.0},
    "bounds": {"nonnegative": True, "standardize": True, "fit_intercept": False},
    "far column": {"far": 1e4},
    "class weights": {"loss": "logistic", "class_weight": "balanced"},
    "group lasso": {"penalty": "group_lasso", "groups": (0, 0, 1, 1, 2, 2)},
    **{penalty: {"penalty": penalty, "loss": "logistic"} for penalty in ("mcp", "slope", "fused_lasso")},
    "inverse gaussian": {"loss": "tweedie", "power": 3.0, "positive": True},
    "softmax": {"loss": "logistic", "classes": 3},
    "softmax without a penalty": {"loss": "logistic", "classes": 3, "alpha": 0.0},
    "wide softmax": {"loss": "logistic", "classes": 5, "alpha": 0.03, **WIDE},
    "very wide softmax": {"loss": "logistic", "classes": 3, "l1_ratio": 0.0, "alpha": 0.1, **VERY_WIDE},
    "one against the rest": {"loss": "squared_hinge", "classes": 3},
    "working set": {"alpha": 0.1, **WIDE},
    "block diagonal": {"loss": "logistic", "l1_ratio": 0.0, "alpha": 0.1, **VERY_WIDE},
    "dual ascent": {"loss": "hinge", "l1_ratio": 0.0, "alpha": 0.3, **VERY_WIDE},
    "sparse pca": {"loss": "variance", "components": 2, "admm": {"max_iter": 20}},
    "straggler": {"loss": "logistic", **STRAGGLER},
    "three workers": {"loss": "logistic", "workers": 3},
    "threads": {"loss": "logistic", "transport": "threads"},
    "cross-validation": CV,
    "cross-validation of softmax": {"loss": "logistic", "classes": 3, **CV},
    "cross-validation of hinge": {"loss": "hinge", "l1_ratio": 0.0, **CV, "admm": {"tol": 1e-2}},
    "cross-validation of a working set": {**CV, "path_length": 2, **WIDE},
    "many targets": {"targets": 4},
    "many targets with a ridge": {"targets": 4, "l1_ratio": 0.0, **CV},
    "many labels": {"loss": "logistic", "targets": 3, "l1_ratio": 0.5, "admm": {"tol": 1e-7}},
    "many labels in cross-validation": {"loss": "logistic", "targets": 2, **CV, "admm": {"tol": 1e-7}},
    "multi-task": {"targets": 3, "penalty": "multi_task", "admm": {"tol": 1e-7}},
    "features": {"split": "features", "shape": (20, 30), "admm": {"max_iter": 10}},
    "features of a classifier": {"split": "features", "loss": "logistic", "shape": (20, 30), "admm": {"max_iter": 10}},
    "local solves": {"loss": "logistic", "method": "admm", **STRAGGLER},
    "local solves of hinge": {"loss": "hinge", "method": "admm", "admm": {"max_iter": 10}},
    "local solves of softmax": {"loss": "logistic", "classes": 3, "method": "admm"},
    "local solves on a working set": {"alpha": 0.1, "method": "admm", **WIDE},
    "local solves with a block": {
        "loss": "logistic",
        "classes": 30,
        "l1_ratio": 0.0,
        "alpha": 0.1,
        "shape": (600, 70),
        "method": "admm",
    },
    "diagonal metric": {"loss": "logistic", "admm": {"metric": "diagonal", "tau": 1, "max_iter": 10}},
    "paper": {"admm": {"rho": 0.3, "max_iter": 20}},
    **{f"paper on {loss}": {"loss": loss, **PAPER} for loss in LOSSES if loss not in ("squared", "variance")},
    "paper on softmax": {"loss": "logistic", "classes": 3, **PAPER},
    "paper on group lasso": {"penalty": "group_lasso", "groups": (0, 0, 1, 1, 2, 2), **PAPER},
    "paper on sparse pca": {"loss": "variance", "admm": {"rho": 3.0, "max_iter": 10}},
    "paper on features": {
        "split": "features",
        "nonnegative": True,
        "shape": (20, 30),
        "admm": {"rho": 9, "max_iter": 6},
    },
    "paper in cross-validation": {**CV, "path_length": 2, "path_ratio": 0.5, "admm": {"rho": 0.3, "tol": 0.05}},
    "paper on wide rows": {"admm": {"rho": 0.3, "max_iter": 10}, **WIDE},
    "paper by its theorems": {"admm": {"rho": "theory", "gamma": "theory", "max_iter": 10}},
    "algorithm 4": {"admm": {"rho": 0.3, "scheme": "master_dual", "tau": 1, "max_iter": 10}},
}


def table(loss="squared", shape=(80, 6), density=0.6, classes=2, far=0.0, positive=False):
    rng = np.random.default_rng(0)
    x = rng.normal(size=shape) * (rng.random(shape) < density)
    score = x @ rng.normal(size=shape[1]) / np.sqrt(density * shape[1]) + rng.normal(size=shape[0])
    x[:, 0] += far
    if LOSSES[loss].classifies:
        return x, (score.argsort().argsort() * classes // len(score)).astype(float)
    mean = np.exp(score / 2)
    by_loss = {"poisson": mean.round(), "tweedie": mean if positive else mean.round(), "gamma": mean}
    return x, (by_loss | {"binomial": mean / (1 + mean)}).get(loss, score)


def solve(name, form, observer=None, **changes):
    options, (container, dtype) = {"workers": 2, "loss": "squared"} | CASES[name] | changes, FORMS[form]
    drawn = {key: options.pop(key) for key in ("shape", "density", "classes", "far", "positive") if key in options}
    x, y = table(options["loss"], **drawn)
    if count := options.pop("targets", 0):
        y = np.column_stack([np.where(np.arange(len(y)) % 7 < shift, np.roll(y, shift), y) for shift in range(count)])
    settings = settings_for(dtype=dtype, **options)
    by_features = settings.problem.split == "features"
    shards = [Rows(container(x), y)] * 2 if by_features else split(container(x), y, settings.workers)
    return train_on_rows(shards, settings, observer)
