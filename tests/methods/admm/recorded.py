"""Seeded runs on the simulator whose iterates are on record in iterates.npz.

A change that is meant to move them records those cases anew: `python -m tests.methods.admm.recorded NAME...`.
"""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from tests.fitting import classification, fit, regression
from torch_adadmm.methods.admm.master import Master
from torch_adadmm.run.settings import DelaySettings, SolverSettings

RECORD = Path(__file__).with_name("iterates.npz")
UPDATES = 20
UNEVEN = DelaySettings((0.0, 0.001, 0.004))


def counts():
    x, score = regression()
    return x, np.random.default_rng(1).poisson(np.exp(0.5 * (score - score.mean()) / score.std())).astype(float)


def three_classes():
    x, score = regression(120)
    return x, np.digitize(score + np.random.default_rng(1).normal(size=120), np.quantile(score, [0.3, 0.7])) * 1.0


def wide():
    x, y = classification(150, 700)
    return sparse.csr_array(x * (np.random.default_rng(1).random(x.shape) < 0.3)), y


def all_rows_twice():
    x, y = regression(20, 40)
    return np.tile(x, (2, 1)), np.tile(y, 2)


CASES = {
    "paper": (regression, {"alpha": 0.1, "admm": {"rho": 0.8, "gamma": 0.3, "tau": 4}, "delay": UNEVEN}),
    "paper_logistic": (classification, {"loss": "logistic", "admm": {"rho": 0.05}, "delay": UNEVEN}),
    "paper_theory": (regression, {"admm": {"rho": "theory", "gamma": "theory", "tau": 2}, "delay": UNEVEN}),
    "algorithm_4": (regression, {"admm": {"rho": 0.05, "scheme": "master_dual", "tau": 2}, "delay": UNEVEN}),
    "sparse_pca": (regression, {"loss": "variance"}),
    "squared": (regression, {"l1_ratio": 0.5}),
    "logistic": (classification, {"loss": "logistic"}),
    "softmax": (three_classes, {"loss": "logistic"}),
    "squared_hinge": (classification, {"loss": "squared_hinge"}),
    "hinge": (classification, {"loss": "hinge", "l1_ratio": 0.0}),
    "huber": (regression, {"loss": "huber", "huber_delta": 0.3}),
    "poisson": (counts, {"loss": "poisson"}),
    "group_lasso": (regression, {"penalty": "group_lasso", "groups": (0, 0, 1, 1, 2, 2, 3, 3)}),
    "feature_split": (all_rows_twice, {"workers": 2, "split": "features", "alpha": 0.1}),
    "working_set": (wide, {"loss": "logistic", "alpha": 0.01, "admm": {"max_iter": 4}}),
    "diagonal": (classification, {"loss": "logistic", "l1_ratio": 0.2, "admm": {"metric": "diagonal"}}),
    "long_solves": (regression, {"solver": SolverSettings("lbfgs")}),
    "straggler": (classification, {"loss": "logistic", "workers": 4, "delay": DelaySettings((0.09, 0.02, 0.02, 0.02))}),
}


def iterates(name):
    """The consensus after each of the first updates, end to end, and then the model."""
    make, options = CASES[name]
    options = {"method": "admm"} | options
    seen, step = [], Master.step

    def recording(master):
        answered = step(master)
        seen.append(master.consensus.numpy().copy())
        return answered

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Master, "step", recording)
        result = fit(*make(), **options | {"admm": {"max_iter": UPDATES, "tol": 1e-6} | options.get("admm", {})})
    assert seen
    return np.concatenate([*seen, result.model.coef.ravel()])


if __name__ == "__main__":
    known = dict(np.load(RECORD)) if RECORD.exists() else {}
    np.savez_compressed(RECORD, **{name: iterates(name) if name in sys.argv else known[name] for name in CASES})
