"""Kinds of problem that take many rounds unless the model of the Hessian suits them."""

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.optimize import linprog
from sklearn.linear_model import Lasso

from tests.fitting import fit, lose_worker_at, predictions, regression
from torch_adadmm.oracle.row_requests import FormHessian
from torch_adadmm.penalties.group_lasso import GroupLasso

ALPHA = 2e-3


def margins(seed, rows=2500, columns=50):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns))
    return x, 1.0 * (x[:, :6] @ rng.normal(size=6) + rng.normal(size=rows) > 0)


def least_hinge(x, y):
    """By the dual linear programme."""
    signed = (x * (2 * y - 1)[:, None]).T / len(y)
    sides, limits = np.vstack([signed, -signed]), np.full(2 * len(signed), ALPHA)
    return -linprog(np.full(len(y), -1 / len(y)), sides, limits, [2 * y - 1], [0], (0, 1)).fun


@pytest.mark.parametrize("seed", range(3))
def test_newton_proves_an_l1_hinge_in_a_few_dozen_steps(seed):
    x, y = margins(seed)
    report = fit(x, y, method="newton", loss="hinge", alpha=ALPHA).report
    assert report.status == "converged"
    assert 0 <= report.objective / least_hinge(x, y) - 1 <= report.gap
    assert report.iterations <= 32


def test_newton_needs_no_workers_dual_estimates(monkeypatch):
    x, y = margins(0, 300, 8)
    lost = lose_worker_at(monkeypatch, FormHessian)
    report = fit(x, y, method="newton", loss="hinge", alpha=ALPHA).report
    assert len(lost) > 1
    assert 0 <= report.objective / least_hinge(x, y) - 1 <= report.gap <= 1e-4


@pytest.mark.parametrize("ridge", [0.0, 0.7])
def test_a_group_norms_products_and_inverse_are_those_of_its_hessian(ridge):
    rng = np.random.default_rng(0)
    z, diagonal, units, v = torch.from_numpy(rng.uniform(0.5, 2, (4, 9)))
    z *= torch.tensor([1e-3, 1, -1]).repeat_interleave(3)
    l1 = torch.tensor([0.5, 2.0, 0.0], dtype=torch.float64)
    penalty = GroupLasso(torch.arange(9) // 3, l1, torch.full_like(l1, ridge))
    hessian = torch.autograd.functional.hessian(lambda u: l1 @ u.view(3, 3).norm(dim=1) + ridge / 2 * u @ u, z)
    torch.testing.assert_close(penalty.hessian_times(z, (v * units)[None], units)[0], hessian @ v / units)
    solved = v / (diagonal + penalty.curvature(z)) + penalty.radial_inverse(z, diagonal)(v)
    torch.testing.assert_close(solved, torch.linalg.solve(hessian + diagonal.diag(), v))


def test_newton_fits_more_groups_than_a_matrix_holds_in_few_steps():
    rng = np.random.default_rng(0)
    x = sparse.random_array((2500, 6000), density=0.01, format="csr", rng=rng, data_sampler=rng.standard_normal)
    y, alpha = x @ (rng.normal(size=6000) * (rng.random(6000) < 0.1)) + rng.normal(size=2500), 5e-4
    result = fit(x, y, method="newton", penalty="group_lasso", groups=tuple(np.arange(6000) // 4), alpha=alpha)
    pulls = np.linalg.norm(((predictions(result, x) - y) @ x).reshape(-1, 4), axis=1) / len(y)
    is_active = result.model.coef.reshape(-1, 4).any(1)
    assert 4 * is_active.sum() > 3000
    assert pulls[is_active] == pytest.approx(2 * alpha, rel=0.01)
    assert pulls.max() < 2.02 * alpha
    assert result.report.iterations < 150


@pytest.mark.parametrize("seed", range(3))
def test_a_loose_tolerance_takes_newton_no_more_steps(seed):
    x, y = regression(150, 700, seed)
    steps = [fit(x, y, method="newton", alpha=2e-3, admm={"tol": tol}).report.iterations for tol in (0.5, 0.1, 1e-4)]
    assert steps == sorted(steps)


def test_a_path_of_many_alphas_is_solved_in_batches():
    x, y = regression(100, 6)
    result = fit(x, y, alpha="cv", folds=2, path_length=700, admm={"tol": 1e-9})
    assert result.report.iterations < 50
    for k in (1, 300, 301, 699):
        peer = Lasso(result.selection.alphas[k], tol=1e-12, max_iter=10**5).fit(x, y)
        assert result.selection.coefs[[k]].toarray()[0] == pytest.approx(peer.coef_, abs=1e-4)


def test_standardised_columns_with_outliers_are_fitted_without_a_copy(monkeypatch):
    x, y = regression(9000, 10)
    x[0, :3] = 1e5
    x = (x - x.mean(0)) / x.std(0)
    monkeypatch.delattr("torch_adadmm.linalg.matrices.dense.DenseMatrix.shifted")
    monkeypatch.delattr("torch_adadmm.linalg.matrices.base.Matrix.shifted")
    result = fit(x, y, 1, method="newton", alpha=0.0, admm={"tol": 1e-10})
    rows = np.column_stack([x, np.ones(len(y))])
    assert predictions(result, x) == pytest.approx(rows @ np.linalg.lstsq(rows, y)[0], abs=1e-6)


@pytest.mark.parametrize("options", [{"penalty": "fused_lasso", "l1_ratio": 0.0}, {"lower": (0.1,)}])
def test_a_model_whose_intercept_cannot_cancel_a_constant_column_is_not_certified(options):
    x, y = regression()
    x[:, 0] = 1.6e18
    report = fit(x, y, alpha=0.05, **options).report
    assert report.status != "converged"
    assert report.gap > 1
    assert "column 0 is constant" in report.message
    x[:, 0] = 1.6e9
    assert fit(x, y, alpha=0.05, **options).report.status == "converged"
