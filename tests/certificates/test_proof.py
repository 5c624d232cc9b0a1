"""The bound from an exact Newton step, against optima that scipy finds."""

from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import expit

from tests.fitting import classification, regression
from tests.methods.admm.harness import l1_penalty, objective_of
from torch_adadmm.certificates.proof import Prover
from torch_adadmm.oracle.oracle import Oracle
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.solve import running


@contextmanager
def proving(x, y, loss, alpha, chosen=None):
    parts = np.array_split(np.arange(len(y)), 3)
    objectives = [objective_of(x[part], y[part], loss, 1 / len(y)) for part in parts]
    hosts = [SimpleNamespace(objective=objective, autograd=False) for objective in objectives]
    with running(hosts, Settings(3, transport="simulated", device="cpu"), Observer()) as cluster:
        size = x.shape[1]
        yield Prover(Oracle(cluster, size), l1_penalty(size, alpha), chosen, torch.zeros(size, dtype=torch.float64))


def logistic_optimum(x, signs, alpha):
    """On the positive and the negative parts of the model, which makes it smooth."""

    def value_and_slope(parts):
        margins = signs * (x @ np.subtract(*parts.reshape(2, -1)))
        slope = x.T @ (-signs * expit(-margins)) / len(x)
        return np.logaddexp(0, -margins).mean() + alpha * parts.sum(), np.r_[slope, -slope] + alpha

    size, options = 2 * x.shape[1], {"ftol": 0, "gtol": 1e-13}
    found = minimize(value_and_slope, np.zeros(size), jac=True, bounds=[(0, None)] * size, options=options)
    return torch.from_numpy(np.subtract(*found.x.reshape(2, -1))), found.fun


@pytest.mark.parametrize("alpha", [0.0, 0.02])
@pytest.mark.parametrize("chosen", [None, torch.arange(5)], ids=["all", "some"])
def test_no_bound_is_above_the_optimum_wherever_the_step_begins(alpha, chosen):
    x, y = classification()
    best, optimum = logistic_optimum(x, 2 * y - 1, alpha)
    rng, bounds = np.random.default_rng(0), []
    with proving(x, 2 * y - 1, "logistic", alpha, chosen) as prover:
        for distance in 10.0 ** rng.uniform(-6, 0.5, 25):
            proof = prover.prove(prover.attempt(best + distance * torch.from_numpy(rng.normal(size=len(best)))))
            assert proof.bound <= optimum * (1 + 1e-13) <= proof.objective * (1 + 1e-12)
            bounds.append(proof.bound)
    # Without a penalty, nothing covers the coordinates that the step leaves out.
    assert (max(bounds) > optimum * (1 - 1e-3)) == (chosen is None or alpha > 0)


@pytest.mark.parametrize("alpha", [0.0, 0.02])
def test_the_gap_shrinks_faster_than_the_square_of_the_distance(alpha):
    x, y = classification()
    best, _ = logistic_optimum(x, 2 * y - 1, alpha)
    with proving(x, 2 * y - 1, "logistic", alpha) as prover:
        for distance in (1e-2, 1e-3, 1e-4):
            proof = prover.prove(prover.attempt(best + distance))
            assert 0 <= proof.objective - proof.bound < distance**2 / 10


def test_a_row_whose_predicted_slope_is_out_of_range_voids_the_bound_until_it_is_pinned():
    x, y = classification()
    x, signs = np.c_[x, np.arange(len(y)) == 0], 2 * y - 1  # the last column lets the first row run off to infinity
    best, optimum = logistic_optimum(x[1:, :-1], signs[1:], 0.0)
    optimum *= 1 - 1 / len(y)
    with proving(x, signs, "logistic", 0.0) as prover:
        attempt = prover.attempt(torch.cat([best, best.new_tensor([30 * signs[0]])]))
        void, pinned = prover.prove(attempt), prover.prove(prover.with_pins(attempt))
    assert void.infeasible and void.bound == 0
    assert not pinned.infeasible and optimum * (1 - 1e-9) < pinned.bound <= optimum * (1 + 1e-13)


def test_columns_that_nearly_repeat_get_their_bound_from_the_hessians_root():
    x, y = regression()
    x[:, 7] = x[:, 6] + 1e-7 * x[:, 7]
    optimum = np.linalg.lstsq(x, y, rcond=1e-15)[1][0] / (2 * len(y))
    with proving(x, y, "squared", 0.0) as prover:
        attempt = prover.attempt(prover.attempt(torch.zeros(8, dtype=torch.float64)).end)
        assert attempt.request.root
        assert optimum * (1 - 1e-5) < prover.prove(attempt).bound <= optimum * (1 + 1e-9)


def test_only_an_objective_that_is_all_rounding_is_perfect():
    x, _ = regression()
    model = torch.linspace(-1, 1, 8, dtype=torch.float64)
    with proving(x, x @ model.numpy(), "squared", 0.0) as prover:
        assert prover.is_perfect(model) and not prover.is_perfect(model + 1e-9)
