"""Wide problems, against the optimality conditions on all columns."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import expit

from tests import fitting
from tests.fitting import predictions
from torch_adadmm.methods.admm import metric_rule
from torch_adadmm.methods.admm.subproblem import Subproblem
from torch_adadmm.problems.linear import linear
from torch_adadmm.run import resolve
from torch_adadmm.run.settings import DelaySettings
from torch_adadmm.working_sets import convex as working_set

fit = partial(fitting.fit, method="admm")


def wide(seed, loss):
    rng = np.random.default_rng(seed)
    x = (rng.normal(size=(150, 700)) + rng.normal(size=(150, 1))) * (rng.random((150, 700)) < 0.3)
    score = x[:, :40] @ rng.normal(size=40)
    return x, score if loss == "squared" else (score > 0) * 1.0


def slope(result, x, y, loss):
    t = predictions(result, x)
    return x.T @ ((t if loss == "squared" else expit(t)) - y) / len(y)


@pytest.fixture(scope="module", autouse=True)
def stages():
    """A small first set makes it change often."""
    seen, begin = [], Subproblem.__init__
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(working_set, "FIRST_SIZE", 10)
        patch.setattr(
            Subproblem, "__init__", lambda self, stage, *rest: seen.append(stage) or begin(self, stage, *rest)
        )
        yield seen


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 99),
    loss=st.sampled_from(["squared", "logistic"]),
    seconds=st.lists(st.sampled_from([0.0, 0.002, 0.02]), min_size=1, max_size=4),
    container=st.sampled_from([np.asarray, sparse.csr_array]),
    intercept=st.booleans(),
)
def test_the_answer_is_optimal_on_all_columns_on_any_schedule(stages, seed, loss, seconds, container, intercept):
    x, y = wide(seed, loss)
    stages.clear()
    delay = DelaySettings(tuple(seconds), 0.1, 0.05)
    result = fit(container(x), y, len(seconds), loss=loss, alpha=0.02, delay=delay, fit_intercept=intercept, seed=seed)
    assert result.report.status == "converged"
    assert len(stages[0].coordinates) == 10 + intercept
    assert stages[-1].version > 2 and len(stages[-1].coordinates) < 400
    g, w = slope(result, x, y, loss), result.model.coef
    assert abs(g).max() <= 0.02 * 1.002
    np.testing.assert_allclose(g[w != 0], -0.02 * np.sign(w[w != 0]), rtol=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"nonnegative": True},
        {"lower": (0.1,) + (-np.inf,) * 699},
        {"l1_ratio": 0.5},
        {"penalty_factors": (1.0,) * 699 + (0.0,)},
        {"penalty": "group_lasso", "groups": tuple(np.arange(700) // 5)},
    ],
)
def test_every_penalty_gives_the_answer_of_all_columns(options, stages, monkeypatch):
    x, y = wide(0, "squared")
    ours = fit(x, y, 2, alpha=0.1, admm={"tol": 1e-6}, **options).report
    assert stages[-1].coordinates is not None
    monkeypatch.setattr(working_set, "MOST", 0)
    monkeypatch.setattr(metric_rule, "EXACT_FLOOR", 1e-3)
    whole = fit(x, y, 2, alpha=0.1, admm={"tol": 1e-6}, **options).report
    assert stages[-1].coordinates is None
    assert ours.status == whole.status == "converged"
    assert ours.objective == pytest.approx(whole.objective, rel=2e-6)


def test_a_set_that_outgrows_a_matrix_goes_on_with_the_diagonal(stages, monkeypatch):
    monkeypatch.setattr(resolve, "MAX_MATRIX", 20)
    monkeypatch.setattr(linear, "MAX_DENSE_MATRIX", 20)
    monkeypatch.setattr(linear, "MAX_SET_MATRIX", 20)
    x, y = wide(0, "logistic")
    stages.clear()
    result = fit(x, y, 2, loss="logistic", alpha=0.02)
    assert (stages[0].metric.name, stages[-1].metric.name) == ("curvature", "diagonal")
    assert result.report.status == "converged" and abs(slope(result, x, y, "logistic")).max() <= 0.02 * 1.002
