"""Algorithm 4, and Theorem 2."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso

from tests.fitting import fit, regression, split
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.settings import DelaySettings

WORKERS, ALPHA = 3, 0.1
X, Y = regression(rows=90, columns=4)
SHARDS = [(each.features, each.target) for each in split(X, Y, WORKERS)]
BEST = Lasso(ALPHA, fit_intercept=False, tol=1e-14, max_iter=100_000).fit(X, Y).coef_
UNEVEN = DelaySettings(arrival_probabilities=(0.1, 0.4, 0.8))


class Spy(Observer):
    """Keeps the master's vectors, which no scalar shows."""

    def __init__(self):
        self.arrivals, self.consensus, self.means = [], [], []

    def started(self, resolved, workers):
        self.rho = resolved["rho"]

    def stepped(self, progress):
        master = progress.method.coordinator.master
        self.arrivals.append(sorted(progress.method.coordinator.answered))
        self.consensus.append(master.consensus.numpy().copy())
        self.means.append((master.mean_consensus.numpy().copy(), master.mean_locals.numpy().copy()))


def run(admm, **options):
    spy = Spy()
    return spy, fit(
        X, Y, WORKERS, spy, admm={"scheme": "master_dual"} | admm, alpha=ALPHA, fit_intercept=False, **options
    )


def transcription(rho, gamma, arrivals):
    """Algorithm 4 in plain numpy, for fᵢ = ‖Aᵢx − bᵢ‖²/(2m). Yields x₀ and the xᵢ."""
    rows, size = X.shape
    x0, x, lam, heard_x0, heard_lam = np.zeros(size), *np.zeros((4, WORKERS, size))
    for arrived in arrivals:
        for i in arrived:
            a, b = SHARDS[i]
            right = a.T @ b / rows - heard_lam[i] + rho * heard_x0[i]
            x[i] = np.linalg.solve(a.T @ a / rows + rho * np.eye(size), right)
        v = (rho * x.sum(0) + lam.sum(0) + gamma * x0) / (WORKERS * rho + gamma)
        x0 = np.sign(v) * np.maximum(np.abs(v) - ALPHA / (WORKERS * rho + gamma), 0)
        lam += rho * (x - x0)
        heard_x0[arrived], heard_lam[arrived] = x0, lam[arrived]
        yield x0, x.copy()


def assert_transcribed(spy, gamma):
    x0, x = map(np.array, zip(*transcription(spy.rho, gamma, spy.arrivals), strict=True))
    np.testing.assert_allclose(spy.consensus, x0, atol=1e-10)
    np.testing.assert_allclose(spy.means[-1][0], x0.mean(0), atol=1e-10)
    np.testing.assert_allclose(spy.means[-1][1], x.mean(0), atol=1e-10)


def objective(x0, x):
    losses = (np.square(a @ own - b).sum() for (a, b), own in zip(SHARDS, x, strict=True))
    return sum(losses) / (2 * len(Y)) + ALPHA * np.abs(x0).sum()


@pytest.mark.parametrize(("gamma", "tau"), [(0, 1), (0, 3), (0.5, 6)])
def test_iterates_and_averages_match_the_transcription(gamma, tau):
    spy, _ = run({"rho": 0.05, "gamma": gamma, "tau": tau, "tol": 0, "max_iter": 40}, delay=UNEVEN, seed=tau)
    assert len(spy.arrivals) == 40
    assert (min(map(len, spy.arrivals)) < WORKERS) == (tau > 1)
    assert_transcribed(spy, gamma)


@pytest.mark.parametrize("transport", ["simulated", "threads", "processes"])
def test_every_transport_runs_it_to_the_optimum(transport):
    spy, result = run({"rho": 0.04, "tau": 2}, transport=transport)
    assert result.report.status == "converged"
    assert result.report.objective == pytest.approx(objective(BEST, [BEST] * WORKERS), rel=1e-4)
    assert_transcribed(spy, 0)


@pytest.mark.parametrize("tau", [1, 2, 3])
def test_theorem_2_bounds_the_error_of_the_averages_by_a_constant_over_k(tau):
    steps = 400 * tau**2
    spy, _ = run({"rho": "theory", "tau": tau, "tol": 0, "max_iter": steps}, delay=UNEVEN)
    optimum = objective(BEST, [BEST] * WORKERS)
    errors = [abs(objective(x0, x) - optimum) + np.linalg.norm(x - x0, axis=1).sum() for x0, x in spy.means]
    scaled = np.arange(1, len(errors) + 1) * errors

    # The proof's C, for a start at 0.
    delta = max(np.linalg.norm(a.T @ (a @ BEST - b)) / len(Y) for a, b in SHARDS)
    constant = WORKERS * ((1 + delta) ** 2 / spy.rho + spy.rho * BEST @ BEST) / 2
    assert scaled.max() <= (2 + delta) * constant
    # That C is loose, so also see k·error level off.
    assert scaled[-1] <= 1.1 * scaled[len(scaled) // 2]
