"""Seeded runs of Newton's method on the simulator, whose iterates are on record in iterates.npz.

A change that is meant to move them records those cases anew: `python -m tests.methods.newton.recorded NAME...`.
"""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from tests.fitting import Recorder, classification, fit, regression
from tests.methods.admm.recorded import counts, three_classes, wide
from torch_adadmm.oracle.row_requests import Evaluate, EvaluateAll, Expand
from torch_adadmm.run.settings import DelaySettings
from torch_adadmm.transport.local.simulated import SimulatedTransport

RECORD = Path(__file__).with_name("iterates.npz")
KEPT = 40  # coordinates of each point
FIRST = {"reweighted_scad": 45}  # points. Rounding decides the later ones, so two processors part ways.


def one_hot(rows=1500, levels=600):
    """Too wide for a Hessian."""
    rng = np.random.default_rng(0)
    chances = 1 / (np.arange(levels) + 2)
    columns = rng.choice(levels, (rows, 4), p=chances / chances.sum()) + levels * np.arange(4)
    x = sparse.csr_array((np.ones(4 * rows), columns.ravel(), 4 * np.arange(rows + 1)), (rows, 4 * levels))
    return x, (x @ rng.normal(size=4 * levels) > rng.logistic(size=rows)) * 1.0


ONE_SLOW = DelaySettings((0.2, 0.02, 0.02, 0.02))
CASES = {
    "elastic_net": (regression, {"l1_ratio": 0.5}),
    "logistic": (classification, {"loss": "logistic"}),
    "softmax": (three_classes, {"loss": "logistic"}),
    "poisson": (counts, {"loss": "poisson"}),
    "huber": (regression, {"loss": "huber", "huber_delta": 0.3}),
    "barrier_hinge": (classification, {"loss": "hinge", "l1_ratio": 0.0}),
    "barrier_quantile": (regression, {"loss": "quantile", "quantile": 0.8}),
    "exact_steps": (classification, {"loss": "logistic", "alpha": 0.0}),
    "group_lasso": (regression, {"penalty": "group_lasso", "groups": (0, 0, 1, 1, 2, 2, 3, 3)}),
    "slope": (classification, {"loss": "logistic", "penalty": "slope"}),
    "mcp": (classification, {"loss": "logistic", "penalty": "mcp", "alpha": 0.02}),
    "reweighted_scad": (regression, {"loss": "quantile", "quantile": 0.617, "penalty": "scad", "alpha": 0.05}),
    "working_set": (wide, {"loss": "logistic", "alpha": 0.01}),
    "lbfgs": (one_hot, {"loss": "logistic", "alpha": 1e-3, "l1_ratio": 0.0}),
    "straggler": (classification, {"loss": "logistic", "workers": 4, "delay": ONE_SLOW}),
    "path": (classification, {"loss": "logistic", "alpha": "cv", "folds": 2, "path_length": 5, "path_ratio": 0.05}),
}


def iterates(name):
    """Each point at which a worker is asked for a gradient, end to end, and then the model."""
    make, options = CASES[name]
    seen, send, recorder = [], SimulatedTransport.send, Recorder()

    def recording(transport, worker, message):
        if worker == 1 and isinstance(message.main, Evaluate | EvaluateAll | Expand):
            seen.append(message.main.place.point.numpy().ravel()[:KEPT].copy())
        send(transport, worker, message)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SimulatedTransport, "send", recording)
        result = fit(*make(), observer=recorder, **options)
    assert seen and (recorder.resolved["iteration"], result.report.status) == ("single_steps", "converged")
    return np.concatenate([*seen, result.model.coef.ravel()[:KEPT]][: FIRST.get(name)])


if __name__ == "__main__":
    known = dict(np.load(RECORD)) if RECORD.exists() else {}
    np.savez_compressed(RECORD, **{name: iterates(name) if name in sys.argv else known[name] for name in CASES})
