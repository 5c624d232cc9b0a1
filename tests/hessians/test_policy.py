"""What the master buys, counted by its requests."""

from collections import Counter

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso

from tests.fitting import fit, settings_for, split
from torch_adadmm.hessians import policy
from torch_adadmm.problems.linear.supervised import Supervised
from torch_adadmm.problems.train import holding
from torch_adadmm.team.team import Team


@pytest.fixture
def asked(monkeypatch):
    counts, collect = Counter(), Team.collect

    def counting(team, poll):
        counts[type(poll.request).__name__] += 1
        return collect(team, poll)

    monkeypatch.setattr(Team, "collect", counting)
    return counts


def scattered(rows=30_000, columns=3000, per_row=6):
    rng = np.random.default_rng(0)
    x = sparse.random_array((rows, columns), density=per_row / columns, format="csr", rng=rng)
    x.data -= 0.5
    return x, x @ (rng.normal(size=columns) * (np.arange(columns) % 3 == 0)) + 0.1 * rng.normal(size=rows)


def check_lasso(x, y, alpha):
    report, peer = fit(x, y, 2, alpha=alpha).report, Lasso(alpha, tol=1e-10, max_iter=10**4).fit(x, y)
    optimum = np.mean((peer.predict(x) - y) ** 2) / 2 + alpha * abs(peer.coef_).sum()
    assert report.status == "converged"
    assert -1e-9 <= report.objective / optimum - 1 <= report.gap + 1e-12


def test_nearly_independent_columns_need_one_small_hessian_and_few_working_sets(asked):
    check_lasso(*scattered(), alpha=1e-5)
    assert asked["FormHessian"] == 1 and asked["EstimateCosts"] <= 4


def test_it_leaves_the_diagonal_when_later_columns_are_alike(asked):
    x, y = scattered(columns=900)
    faint = x[:, ::3] * 0.3
    faint.data *= 1 + 0.3 * np.random.default_rng(1).normal(size=faint.nnz)
    check_lasso(sparse.hstack([x, faint], "csr"), y, alpha=1e-6)
    assert asked["FormBlockDiagonal"] and asked["FormHessian"] > 1


def test_a_path_saves_up_for_a_hessian_that_no_one_alpha_would_buy(asked, monkeypatch):
    monkeypatch.setattr(policy, "WORTH", 0)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 400)).cumsum(1) / 10
    settings, y = settings_for(2), x[:, ::40].sum(1) + rng.normal(size=3000)
    with holding(split(x, y, 2), settings) as cluster:
        path = Supervised(cluster, settings, (), path=True).path(np.geomspace(1, 0.1, 20).tolist())
    assert all(point.report.status == "converged" for point in path)
    assert asked["FormHessian"] == 1 and asked["Evaluate"] < 60
