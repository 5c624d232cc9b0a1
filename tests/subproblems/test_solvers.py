"""Each solver of the master's subproblem, judged by optimality conditions and by peers that share no code with it."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear
from sklearn.linear_model import Lasso

from torch_adadmm.curvature.bfgs import Bfgs
from torch_adadmm.curvature.metrics.curvature import Dense
from torch_adadmm.penalties import PENALTIES
from torch_adadmm.penalties.base import Terms
from torch_adadmm.subproblems.choice import solver_for
from torch_adadmm.subproblems.exact import exact_step
from torch_adadmm.subproblems.low_rank import low_rank_step

KINDS = ("elastic_net", "group_lasso", "slope", "fused_lasso")


def penalty_of(kind, size, l1=0.3, l2=0.0, bounds=None):
    def filled(value):
        return torch.full((size,), value, dtype=torch.float64)

    groups = torch.arange(size) // 3 if kind == "group_lasso" else None
    settings = {"slope": (tuple(np.linspace(2, 0.5, size)),), "fused_lasso": (1.0,)}.get(kind, ())
    terms = Terms(filled(l1), filled(l2), bounds=bounds and tuple(map(filled, bounds)), groups=groups, alpha=l1)
    return PENALTIES[kind].build(terms, *settings)


def least_squares(seed, rows, size):
    """½‖a·z − y‖² with correlated columns."""
    rng = np.random.default_rng(seed)
    a = (rng.normal(size=(rows, size)) + rng.normal(size=(rows, 1))) / math.sqrt(rows)
    return torch.from_numpy(a), torch.from_numpy(a @ rng.normal(size=size).round() + 0.1 * rng.normal(size=rows))


def exact(a, y, penalty, x):
    root = torch.linalg.qr(torch.cat([a, a.new_zeros(a.shape[1], a.shape[1])]), mode="r").R
    return exact_step(root, penalty, x, a.T @ (a @ x - y), a.abs().T @ (a @ x - y).abs())


def violation(penalty, z, slope):
    """A minimiser is a fixed point of the proximal gradient step."""
    return float((penalty.prox(z - slope, torch.ones_like(z)) - z).abs().max())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "rows", "size"), [(0, 40, 9), (1, 6, 12), (2, 200, 120)])
def test_the_exact_step_ends_at_the_minimiser_and_knows_its_decrease(kind, seed, rows, size):
    (a, y), penalty = least_squares(seed, rows, size), penalty_of(kind, size)
    x = torch.from_numpy(np.random.default_rng(seed).normal(size=size).round())
    step = exact(a, y, penalty, x)
    before, after = (float((a @ z - y).square().sum()) / 2 + penalty.value(z) for z in (x, step.end))
    assert violation(penalty, step.end, a.T @ (a @ step.end - y)) < 1e-10
    assert step.decrease == pytest.approx(before - after, rel=1e-9)
    torch.testing.assert_close(x + step.move, step.end, atol=1e-12, rtol=0)


def test_the_exact_step_is_scikit_learns_lasso_and_scipys_bounded_fit():
    a, y = least_squares(3, 30, 10)
    zeros = torch.zeros(10, dtype=torch.float64)
    lasso = Lasso(0.3 / 30, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(a.numpy(), y.numpy()).coef_
    np.testing.assert_allclose(exact(a, y, penalty_of("elastic_net", 10), zeros).end, lasso, atol=1e-9)
    boxed = lsq_linear(a.numpy(), y.numpy(), (-0.5, 0.2), method="bvls").x
    found = exact(a, y, penalty_of("elastic_net", 10, l1=0.0, bounds=(-0.5, 0.2)), zeros).end
    np.testing.assert_allclose(found, boxed, atol=1e-10)
    assert 0 < np.count_nonzero(lasso) < 10 and (boxed == 0.2).any()


def test_the_exact_step_keeps_the_digits_that_a_hessian_loses():
    a, y = least_squares(4, 30, 5)
    a[:, 4] = a[:, 3] + 1e-9 * a[:, 4]
    step = exact(a, y, penalty_of("elastic_net", 5, l1=0.0), torch.zeros(5, dtype=torch.float64))
    best = np.linalg.lstsq(a.numpy(), y.numpy(), rcond=1e-15)[1][0]
    assert float((a @ step.end - y).square().sum()) == pytest.approx(best, rel=1e-4)


def test_a_slope_along_which_nothing_curves_has_no_least_point_unless_a_kink_stops_it():
    root, x = torch.tensor([[1.0, 1.0], [0.0, 0.0]]).double(), torch.zeros(2).double()
    slope = torch.tensor([1.0, -1.0]).double()
    assert exact_step(root, penalty_of("elastic_net", 2, l1=0.0), x, slope, slope.abs()).decrease == math.inf
    boxed = exact_step(root, penalty_of("elastic_net", 2, l1=0.0, bounds=(-2.0, 2.0)), x, slope, slope.abs())
    assert boxed.end.tolist() == [-2, 2] and boxed.decrease == pytest.approx(4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("l2", [0.0, 0.1])
def test_the_solver_for_a_matrix_finds_the_minimiser(kind, l2):
    (a, y), penalty = least_squares(5, 90, 45), penalty_of(kind, 45, l2=l2)
    z = solver_for(penalty, Dense(a.T @ a))(a.T @ y, torch.zeros(45, dtype=torch.float64))
    assert violation(penalty, z, a.T @ (a @ z - y)) < 1e-5 and z.any()


@pytest.mark.parametrize("kind", ["slope", "fused_lasso"])
def test_the_step_on_a_bfgs_matrix_is_near_that_on_the_same_matrix_in_full(kind):
    (a, y), penalty, x = least_squares(6, 60, 20), penalty_of(kind, 20), torch.zeros(20, dtype=torch.float64)
    steps = torch.from_numpy(np.random.default_rng(0).normal(size=(4, 20)))
    matrix = Bfgs.of(a.square().sum(0), [(step, a.T @ (a @ step), None) for step in steps])
    wanted = solver_for(penalty, Dense(matrix.matrix()))(a.T @ y, x)
    assert (low_rank_step(matrix, penalty, x, -a.T @ y, 1.0) - wanted).norm() < 0.05 * wanted.norm()


@pytest.mark.parametrize("seed", range(3))
def test_the_active_set_solves_a_singular_problem_whose_coordinates_leave_one_by_one(seed):
    rng = np.random.default_rng(seed)
    a = torch.from_numpy(rng.normal(size=(80, 150)))
    matrix, linear = a.T @ a + 1e-8 * torch.eye(150), a.T @ torch.from_numpy(rng.normal(size=80))
    penalty = penalty_of("elastic_net", 150, l1=0.01)
    z = solver_for(penalty, Dense(matrix))(linear, torch.ones_like(linear))
    assert 70 <= z.count_nonzero() <= 80
    assert violation(penalty, z, matrix @ z - linear) < 1e-8
