"""Small seeded problems, and the shortest way to solve them."""

from unittest import mock

import numpy as np
from scipy.special import expit

from torch_adadmm.data import Rows
from torch_adadmm.problems.train import train_on_rows
from torch_adadmm.run import launch
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.settings import AdmmSettings, ProblemSettings, Settings
from torch_adadmm.transport.local.simulated import SimulatedTransport

ITERATIONS = {"admm": ("local_solves", "dual_ascent"), "newton": ("single_steps",)}


def regression(rows=60, columns=8, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns)) + 0.5 * rng.normal(size=(rows, 1)) + rng.normal(size=columns)
    w = rng.normal(size=columns) * (np.arange(columns) < 4)
    return x, x @ w + 2 + 0.3 * rng.normal(size=rows)


def classification(rows=120, columns=8, seed=0):
    x, score = regression(rows, columns, seed)
    return x, (np.random.default_rng(seed + 1).random(rows) < expit(score - np.median(score))).astype(float)


def split(x, y, workers, weights=None):
    cuts = np.linspace(0, len(y), workers + 1).astype(int)
    parts = map(slice, cuts, cuts[1:])
    return [Rows(x[part], y[part], None if weights is None else weights[part]) for part in parts]


def settings_for(workers=3, admm=None, transport="simulated", **options):
    """Keywords go to the problem's settings if it has them, and to the run's if not."""
    problem = {key: options.pop(key) for key in list(options) if key in ProblemSettings.__dataclass_fields__}
    options.setdefault("device", "cpu")
    return Settings(workers, ProblemSettings(**problem), AdmmSettings(**(admm or {})), transport=transport, **options)


def fit(x, y, workers=3, observer=None, weights=None, **options):
    """With method="admm" or "newton", it fails unless that method runs."""
    observer, iterations = observer or Observer(), []
    started = observer.started

    def noting(resolved, reports):
        iterations.append(resolved["iteration"])
        started(resolved, reports)

    with mock.patch.object(observer, "started", noting):
        result = train_on_rows(split(x, y, workers, weights), settings_for(workers, **options), observer)
    if (method := options.get("method")) in ITERATIONS:
        assert iterations and iterations[0] in ITERATIONS[method]
    return result


def predictions(result, x):
    return x @ result.model.coef + result.model.intercept


def elastic_net(w, alpha, l1_ratio=1.0):
    return alpha * (l1_ratio * np.abs(w).sum() + (1 - l1_ratio) / 2 * w @ w)


class Recorder(Observer):
    def __init__(self):
        self.steps, self.certificates = [], []

    def started(self, resolved, workers):
        self.resolved = resolved

    def stepped(self, progress):
        self.steps.append(progress.scalars())

    def certified(self, iteration, scalars):
        self.certificates.append(scalars)


def lose_worker_at(monkeypatch, kinds):
    """The simulator's worker 1 fails once on each request of these kinds. The list fills with those requests."""
    steps = []

    class Fragile(SimulatedTransport):
        def send(self, worker, message):
            main = getattr(message, "main", message)
            if worker == 1 and isinstance(main, kinds) and not any(main is seen for seen in steps):
                steps.append(main)
                self._handlers[worker] = lambda _: [][0]
            super().send(worker, message)

    monkeypatch.setattr(launch, "SimulatedTransport", Fragile)
    return steps
