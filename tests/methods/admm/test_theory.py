"""Lemmas 1 to 3 and Theorem 1 along simulated runs, and the ρ and γ that `theory` resolves to."""

import logging
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytest

from tests.fitting import Recorder, classification, fit, regression, split
from tests.methods.admm.harness import l1_penalty, objective_of, random_wishes, trace
from torch_adadmm.errors import InputError
from torch_adadmm.methods.admm import theory
from torch_adadmm.methods.admm.figures import lagrangian
from torch_adadmm.penalties.ball import InUnitBall

WORKERS, COLUMNS, ALPHA = 3, 5, 0.05


class State(NamedTuple):
    lagrangian: float
    x0: np.ndarray
    x: np.ndarray
    duals: np.ndarray
    arrived: list[int]


class NonConvex:
    """fᵢ = −‖Bᵢx‖² with L = 1, and h = alpha·‖x‖₁ on the unit ball, as Assumption 2 asks."""

    lipschitz = 1.0

    def __init__(self, seed, alpha=ALPHA):
        rng = np.random.default_rng(seed)
        blocks = rng.normal(size=(WORKERS, 12, COLUMNS)) * [3, 1, 1, 1, 1]
        self.blocks = blocks / np.sqrt(2) / np.linalg.norm(blocks, 2, axis=(1, 2)).max()
        self.gram = sum(block.T @ block for block in self.blocks)
        self.start = rng.uniform(0.2, 0.4, COLUMNS)
        self.seed, self.alpha = seed, alpha

    def run(self, rho, gamma, tau, steps):
        objectives = [objective_of(block, np.zeros(len(block)), "variance") for block in self.blocks]
        penalty, wishes = InUnitBall(l1_penalty(COLUMNS, self.alpha)), random_wishes(WORKERS, steps, self.seed)
        states = []
        for master, arrived in trace(objectives, penalty, rho, gamma, tau, wishes, self.start):
            vectors = (each.numpy().copy() for each in (master.consensus, master.locals, master.duals))
            states.append(State(lagrangian(master), *vectors, sorted(arrived)))
        return states


def squared(v):
    return np.square(v).sum()


def staleness(states):
    """For each update k, Σ‖x₀ᵏ − the x₀ that the worker had heard‖² over those that arrived."""
    heard = np.tile(states[0].x0, (WORKERS, 1))
    for old, new in pairwise(states):
        yield squared(heard[new.arrived] - old.x0)
        heard[new.arrived] = new.x0


runs = pytest.mark.parametrize(
    ("seed", "rho", "gamma", "tau"), [(0, 2.5, 0, 1), (1, 2.5, 0, 2), (2, 4, 3, 4), (3, 10, 0, 8), (4, 1.9, 1, 3)]
)


@runs
def test_lemma_1_bounds_each_change_of_the_lagrangian(seed, rho, gamma, tau):
    problem = NonConvex(seed)
    states = problem.run(rho, gamma, tau, 80)
    for (old, new), stale in zip(pairwise(states), staleness(states), strict=True):
        bound = (
            -(2 * gamma + WORKERS * rho) / 2 * squared(new.x0 - old.x0)
            + (1 / rho + 1 / 2) * squared((new.duals - old.duals)[new.arrived])
            + (1 + rho**2) / 2 * stale
            + (1 - rho + problem.lipschitz) / 2 * squared((new.x - old.x)[new.arrived])
        )
        assert new.lagrangian - old.lagrangian <= bound + 1e-12


@runs
def test_lemma_2_bounds_the_error_of_delay_by_the_masters_steps(seed, rho, gamma, tau):
    states = NonConvex(seed).run(rho, gamma, tau, 80)
    errors = np.cumsum(list(staleness(states)))
    earlier_steps = np.cumsum([0] + [squared(new.x0 - old.x0) for old, new in pairwise(states)])[:-1]
    assert (errors <= WORKERS * (tau - 1) ** 2 * earlier_steps + 1e-15).all()
    assert (errors[-1] > 0) == (tau > 1)


@runs
def test_lemma_3_keeps_the_lagrangian_above_the_optimum(seed, rho, gamma, tau):
    problem = NonConvex(seed, alpha=0.0)  # then the global optimum is an eigenvalue
    optimum = -np.linalg.eigvalsh(problem.gram)[-1]
    for state in problem.run(rho, gamma, tau, 80):
        assert state.lagrangian >= optimum - 1e-12


@pytest.mark.parametrize(("tau", "steps"), [(1, 300), (2, 600), (3, 1500)])
def test_theorem_1_reaches_a_kkt_point_of_a_non_convex_problem(tau, steps):
    problem = NonConvex(seed=tau)
    rho = theory.theorem_1_rho(problem.lipschitz)
    states = problem.run(rho, theory.theorem_1_gamma(rho, tau, WORKERS), tau, steps)
    assert max(state.lagrangian for state in states[1:]) < states[0].lagrangian

    _, x0, x, duals, _ = states[-1]
    np.testing.assert_allclose(x - x0, 0, atol=1e-7)
    np.testing.assert_allclose(duals, [2 * block.T @ block @ x0 for block in problem.blocks], atol=1e-7)
    # Σλᵢ is a subgradient of h: alpha·sign(x₀), plus an outward normal of the ball.
    pull, used = duals.sum(0), x0 != 0
    outward = pull @ x0 - ALPHA * np.abs(x0).sum()
    assert outward > 0 and np.linalg.norm(x0) == pytest.approx(1)
    np.testing.assert_allclose(pull[used], (ALPHA * np.sign(x0) + outward * x0)[used], atol=1e-7)
    assert (np.abs(pull[~used]) <= ALPHA).all()


def resolved(x, y, admm, **options):
    recorder = Recorder()
    fit(x, y, WORKERS, recorder, admm={"rho": "theory", "max_iter": 1} | admm, fit_intercept=False, **options)
    return recorder.resolved["rho"], recorder.resolved["gamma"]


def eigenvalues(x, y):
    return np.array([np.linalg.eigvalsh(each.features.T @ each.features / len(y)) for each in split(x, y, WORKERS)])


@pytest.mark.parametrize(
    ("loss", "make", "curvature"), [("squared", regression, 1), ("logistic", classification, 0.25)]
)
@pytest.mark.parametrize("tau", [1, 4])
def test_convex_losses_get_corollary_1(loss, make, curvature, tau, caplog):
    x, y = make()
    lipschitz = curvature * eigenvalues(x, y).max()
    rho = (1 + lipschitz**2 + np.sqrt((1 + lipschitz**2) ** 2 + 8 * lipschitz**2)) / 2
    gamma = max(0, WORKERS * ((1 + rho**2) * (tau - 1) ** 2 - rho) / 2)
    with caplog.at_level(logging.INFO, "torch_adadmm"):
        assert resolved(x, y, {"gamma": "theory", "tau": tau}, loss=loss) == pytest.approx((rho, gamma), rel=1e-5)
    assert "compact domain" in caplog.text


def test_sparse_pca_gets_theorem_1(caplog):
    x, y = regression()
    lipschitz = 2 * eigenvalues(x - x.mean(0), y).max()
    base = 1 + lipschitz + lipschitz**2
    least = (base + np.sqrt(base**2 + 8 * lipschitz**2)) / 2
    with caplog.at_level(logging.INFO, "torch_adadmm"):
        rho, gamma = resolved(x, y, {"gamma": "theory", "tau": 2}, loss="variance")
    assert least < rho < least * (1 + 1e-5)
    assert 1 < gamma / (WORKERS * (1 + rho**2 - rho) / 2) < 1 + 1e-5
    assert "compact domain" not in caplog.text


@pytest.mark.parametrize(("tau", "divisor"), [(1, 2 * 2), (2, 7 * 4), (5, 22 * 12)])
def test_algorithm_4_gets_theorem_2(tau, divisor):
    x, y = regression()
    found = resolved(x, y, {"scheme": "master_dual", "gamma": "theory", "tau": tau})
    assert found == pytest.approx((eigenvalues(x, y).min() / divisor, 0))


@pytest.mark.parametrize(
    ("data", "admm", "options", "message"),
    [
        (regression(12, 8), {"scheme": "master_dual"}, {}, "strongly convex, and worker 0"),
        (classification(), {"scheme": "master_dual"}, {"loss": "logistic"}, "Theorem 2 needs strongly convex"),
        (classification(), {}, {"loss": "hinge"}, "Lipschitz gradient"),
        (classification(), {}, {"loss": "poisson"}, "Lipschitz gradient"),
        (regression(), {}, {"split": "features"}, "Lipschitz gradients"),
        (regression(), {"metric": "curvature"}, {}, "admm.metric=identity only"),
        (regression(), {"rho": "auto", "gamma": "theory"}, {}, "Set admm.rho"),
    ],
)
def test_theory_is_refused_where_its_assumptions_fail(data, admm, options, message):
    with pytest.raises(InputError, match=message):
        resolved(*data, admm, **options)
