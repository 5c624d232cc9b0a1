"""Each loss and penalty against a general-purpose solver that shares no code with ours."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog, minimize
from scipy.special import xlogy
from sklearn.linear_model import PoissonRegressor
from sklearn.svm import SVC

from tests.fitting import classification, fit, predictions, regression, settings_for
from torch_adadmm import InputError
from torch_adadmm.data import Rows
from torch_adadmm.problems.train import train_on_rows
from torch_adadmm.run.settings import DelaySettings, SolverSettings

FORMULAS = {
    "squared": lambda t, y: (t - y) ** 2 / 2,
    "logistic": lambda t, y: np.logaddexp(0, (1 - 2 * y) * t),
    "squared_hinge": lambda t, y: np.maximum(0, 1 + (1 - 2 * y) * t) ** 2,
    "hinge": lambda t, y: np.maximum(0, 1 + (1 - 2 * y) * t),
    "huber": lambda t, y: np.where(abs(t - y) <= 1, (t - y) ** 2 / 2, abs(t - y) - 0.5),
    "poisson": lambda t, y: np.exp(t) - y * t + xlogy(y, y) - y,
}
WAYS = {
    "synchronous": {"admm": {"tau": 1}},
    "asynchronous": {"admm": {"tau": 5}, "delay": DelaySettings((0, 0.001, 0.01))},
    "plain": {"admm": {"tau": 3, "rho": 0.3}, "delay": DelaySettings((0, 0, 0.002))},
    "features": {"admm": {"tau": 5}, "delay": DelaySettings((0, 0.001, 0.01)), "split": "features"},
}
ways = pytest.mark.parametrize("way", WAYS)


def data_for(loss):
    if loss in ("logistic", "squared_hinge", "hinge"):
        return classification(80)
    x, y = regression(80)
    if loss == "poisson":
        return x, np.random.default_rng(0).poisson(np.exp((y - y.mean()) / y.std())).astype(float)
    return x, y + 20 * (loss == "huber") * (np.arange(80) % 10 == 0)


def solved(x, y, way, tol=1e-5, **options):
    options = options | WAYS[way] | {"admm": WAYS[way]["admm"] | {"tol": tol}}
    result = train_on_rows([Rows(x, y)] * 3, settings_for(**options)) if way == "features" else fit(x, y, **options)
    assert result.report.status == "converged"
    return result


def assert_certified(result, optimum, value):
    """`value` is the objective of the returned model, worked out by the test."""
    assert result.report.objective == pytest.approx(value, rel=1e-10)
    assert (
        -1e-7
        <= value / optimum - 1
        <= (result.report.gap if result.report.certificate == "duality_gap" else 1e-6) + 1e-9
    )


def smooth_optimum(loss, x, y, l1, lower=-np.inf, upper=np.inf):
    """With w = u − v for u, v ≥ 0, the L1 term is linear."""
    n = x.shape[1]

    def objective(p):
        return FORMULAS[loss](x @ (p[:n] - p[n:-1]) + p[-1], y).mean() + np.sum(l1 * (p[:n] + p[n:-1]))

    box = [LinearConstraint(np.c_[np.eye(n), -np.eye(n), np.zeros(n)], lower, upper)] * bool(np.isfinite(lower).any())
    bounds, options = [(0, None)] * (2 * n) + [(None, None)], {"ftol": 1e-15, "maxiter": 2000}
    return minimize(objective, np.zeros(2 * n + 1), method="SLSQP", bounds=bounds, constraints=box, options=options).fun


def value_of(result, loss, x, y, l1):
    return FORMULAS[loss](predictions(result, x), y).mean() + np.sum(l1 * abs(result.model.coef))


@ways
@pytest.mark.parametrize("loss", ["squared", "logistic", "squared_hinge", "huber", "poisson"])
def test_smooth_losses(loss, way):
    x, y = data_for(loss)
    result = solved(x, y, way, loss=loss, alpha=0.03)
    assert_certified(result, smooth_optimum(loss, x, y, 0.03), value_of(result, loss, x, y, 0.03))


def test_poisson_has_scikit_learns_scaling():
    x, y = data_for("poisson")
    result = solved(x, y, "synchronous", 1e-12, loss="poisson", alpha=0.1, l1_ratio=0)
    np.testing.assert_allclose(result.model.coef, PoissonRegressor(alpha=0.1, tol=1e-10).fit(x, y).coef_, atol=1e-5)


@ways
def test_the_hinge_with_a_ridge_is_libsvms(way):
    x, y = data_for("hinge")
    peer = SVC(kernel="linear", C=1 / (0.05 * len(y)), tol=1e-10).fit(x, y)
    optimum = FORMULAS["hinge"](peer.decision_function(x), y).mean() + 0.025 * np.sum(peer.coef_**2)
    result = solved(x, y, way, 1e-4, loss="hinge", alpha=0.05, l1_ratio=0)
    assert result.report.objective == pytest.approx(optimum, rel=1e-4)


@ways
def test_the_hinge_with_l1_is_a_linear_program(way):
    x, y = data_for("hinge")
    signed, (m, n) = (2 * y - 1)[:, None] * np.c_[x, -x, np.ones(len(y)), -np.ones(len(y))], x.shape
    optimum = linprog(np.r_[np.full(2 * n, 0.03), 0, 0, np.full(m, 1 / m)], -np.c_[signed, np.eye(m)], -np.ones(m)).fun
    result = solved(x, y, way, 1e-4, loss="hinge", alpha=0.03)
    assert_certified(result, optimum, value_of(result, "hinge", x, y, 0.03))


@ways
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize(
    ("options", "lower", "upper"),
    [
        ({"nonnegative": True}, 0, np.inf),
        ({"lower": (-0.3,), "upper": (0.2,)}, -0.3, 0.2),
        ({"lower": (0.1, *[-np.inf] * 7), "upper": (*[np.inf] * 7, -0.2)}, None, None),
    ],
)
def test_bounds(options, lower, upper, loss, way):
    x, y = data_for(loss)
    lower, upper = (options["lower"], options["upper"]) if lower is None else (lower, upper)
    result = solved(x, y, way, loss=loss, alpha=0.02, **options)
    assert np.array_equal(result.model.coef, result.model.coef.clip(lower, upper))
    optimum = smooth_optimum(loss, x, y, 0.02, np.maximum(lower, -99), np.minimum(upper, 99))
    assert_certified(result, optimum, value_of(result, loss, x, y, 0.02))


def test_bounds_are_in_the_datas_units_when_it_is_standardised():
    x, y = regression()
    assert abs(fit(5 * x, y, standardize=True, lower=(-0.01,), upper=(0.01,)).model.coef).max() == pytest.approx(0.01)


@pytest.mark.parametrize("way", list(WAYS)[:3])
@pytest.mark.parametrize("least", [0.1, 0.0])
def test_penalty_factors(least, way):
    x, y = data_for("logistic")
    factors = np.linspace(least, 3, 8)
    result = solved(x, y, way, loss="logistic", alpha=0.03, penalty_factors=tuple(factors))
    assert result.report.certificate == "duality_gap"
    optimum = smooth_optimum("logistic", x, y, 0.03 * factors)
    assert_certified(result, optimum, value_of(result, "logistic", x, y, 0.03 * factors))


@pytest.mark.parametrize("way", list(WAYS)[:3])
@pytest.mark.parametrize("l1_ratio", [1.0, 0.6])
def test_the_group_lasso(l1_ratio, way):
    (x, y), groups = regression(), np.array([7, 7, 2, 2, 2, 0, 0, 5])
    members, centred, w = [groups == group for group in set(groups)], x - x.mean(0), np.zeros(8)
    step = 1 / (np.linalg.norm(centred, 2) ** 2 / len(y) + 0.2)
    for _ in range(2000):  # plain proximal gradient descent
        w -= step * (centred.T @ (centred @ w - y) / len(y) + 0.2 * (1 - l1_ratio) * w)
        for member in members:
            w[member] *= max(0, 1 - step * 0.2 * l1_ratio * member.sum() ** 0.5 / np.linalg.norm(w[member]))
    options = {"penalty": "group_lasso", "groups": tuple(groups.tolist()), "l1_ratio": l1_ratio}
    coef = solved(x, y, way, 1e-9, alpha=0.2, **options).model.coef
    np.testing.assert_allclose(coef, w, atol=1e-4)
    assert np.array_equal(coef == 0, w == 0)
    assert 0 < np.count_nonzero(coef) < 8


def test_groups_of_columns_in_very_different_units():
    x, y = classification()
    options = {"loss": "logistic", "penalty": "group_lasso", "groups": (0, 1, 2, 3) * 2, "alpha": 0.01}
    report = fit(x * 10.0 ** np.arange(-3, 5), y, **options).report
    assert report.status == "converged"
    assert report.rounds < 50


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"fit_intercept": False}, {"l1_ratio": 0.3}], ids=str)
@pytest.mark.parametrize(("columns", "workers"), [(60, 3), (2, 3)])
def test_both_splits_solve_the_same_problem(columns, workers, options, container):
    x, y = regression(20, columns)
    by_rows = fit(x, y, admm={"tol": 1e-8}, **options)
    by_features = train_on_rows([Rows(container(x), y)] * workers, settings_for(workers, split="features", **options))
    assert by_features.report.status == "converged"
    assert by_features.alpha == pytest.approx(by_rows.alpha)
    assert -1e-8 <= by_features.report.objective / by_rows.report.objective - 1 <= by_features.report.gap


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"loss": "logistic", "solver": SolverSettings("closed_form")}, "needs a quadratic loss"),
        ({"loss": "variance", "split": "features"}, "no dual"),
        ({"split": "features", "alpha": 0}, "every column penalised"),
        ({"loss": "poisson"}, "needs counts"),
        ({"penalty": "group_lasso"}, "each column's group"),
        ({"groups": (0,) * 8}, "problem.penalty=group_lasso"),
        ({"penalty_factors": (1.0, 2.0)}, "2 values for 8 columns"),
        ({"lower": (1.0,), "upper": (0.0,)}, "fits its bounds"),
        ({"components": 2}, "sparse_pca"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(options, reason):
    x, y = regression()
    with pytest.raises(InputError, match=reason):
        fit(x, y - y.mean(), **options)
