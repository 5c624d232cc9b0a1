"""SLOPE and the fused lasso, against a linear program and a solver that shares no code with ours."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.stats import norm

from benchmarks.stress import judge
from benchmarks.stress.objective import Objective
from benchmarks.stress.problems import Problem
from benchmarks.stress.reference import minimise
from tests.fitting import classification, fit, regression
from torch_adadmm import InputError

X, Y = regression()
WEIGHTS = tuple(np.linspace(2, 0.5, 8).tolist())
PROBLEMS = {
    "slope": Problem(X, Y, "squared", 0.2, penalty="slope", slope_weights=WEIGHTS),
    "slope with a ridge": Problem(*classification(), "logistic", 0.02, 0.5, "slope", 2, slope_weights=WEIGHTS),
    "fused": Problem(X, Y, "squared", 0.1, penalty="fused_lasso", fusion=3.0),
    "total variation": Problem(X, Y, "huber", 0.2, penalty="fused_lasso", factors=(0.0,) * 8),
}


def verdict_on(problem, result):
    return judge.assess(problem, result.model.coef, result.model.intercept, minimise(Objective(problem)))


@pytest.mark.parametrize("layout", [{"workers": 1}, {"workers": 4, "sparse": True}], ids=str)
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_gap_bounds_the_error(name, layout):
    result = judge.fit(problem := replace(PROBLEMS[name], tol=1e-8, **layout))
    report, verdict = result.report, verdict_on(problem, result)
    assert report.certificate == "duality_gap" and verdict.error - 1e-12 <= report.gap <= 1e-8
    assert report.objective == pytest.approx(verdict.objective, rel=1e-10)


@pytest.mark.parametrize("way", [{"method": "admm"}, {"admm": {"rho": 0.3, "tau": 3}}], ids=["tuned", "paper"])
@pytest.mark.parametrize(("name", "keys"), [("slope", {"slope_weights": WEIGHTS}), ("fused", {"fusion": 3.0})])
def test_local_solves_reach_the_same_optimum(name, keys, way):
    problem = PROBLEMS[name]
    result = fit(X, Y, alpha=problem.alpha, penalty=problem.penalty, **keys, **way)
    assert verdict_on(problem, result).error <= result.report.gap <= 1e-4


def test_slope_takes_the_weights_of_benjamini_and_hochberg():
    """The median's problem is a linear program: the sum of the k largest sizes is min k·s + Σ max(0, size − s)."""
    (rows, width), eye = X.shape, np.eye(8)
    steps = -np.diff(0.03 * norm.isf(0.1 * np.arange(1, 9) / 16), append=0)
    design = np.c_[X, -X, np.ones(rows), -np.ones(rows), np.eye(rows), -np.eye(rows), np.zeros((rows, 72))]
    sizes = np.tile(np.c_[eye, eye, np.zeros((width, 2 + 2 * rows))], (8, 1))
    cost = np.r_[np.zeros(18), np.full(2 * rows, 0.5 / rows), steps * np.arange(1, 9), steps.repeat(8)]
    program = linprog(cost, np.c_[sizes, -eye.repeat(8, 0), -np.eye(64)], np.zeros(64), design, Y)
    result = fit(X, Y, loss="quantile", penalty="slope", alpha=0.03, admm={"tol": 1e-7})
    assert result.report.objective == pytest.approx(program.fun, rel=1e-7)


@pytest.mark.parametrize("penalty", ["slope", "fused_lasso"])
def test_a_working_set_finds_the_optimum_of_all_columns(penalty):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 260))
    y = x[:, 100:104].sum(1) + 0.1 * rng.normal(size=60)
    result = fit(sparse.csr_array(x), y, penalty=penalty, alpha=0.1, admm={"tol": 1e-8})
    plain = fit(x, y, 1, penalty=penalty, alpha=0.1, admm={"rho": 0.5, "tol": 1e-5})
    assert 0 <= plain.report.objective / result.report.objective - 1 + 1e-8 <= 1e-5 + 1e-8
    assert result.model.coef[100:104].min() > 0.3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"penalty": "slope", "slope_weights": (1.0, 2.0)}, "rises from 1 to 2"),
        ({"penalty": "slope", "slope_weights": (2.0, 1.0)}, "lists 2 values for 8"),
        ({"penalty": "slope", "upper": (1.0,)}, "no bound but 0"),
        ({"penalty": "fused_lasso", "fusion": -1.0}, "problem.fusion must be"),
        ({"penalty": "fused_lasso", "split": "features"}, "needs a convex term for each column"),
    ],
)
def test_what_they_cannot_take_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        fit(X, Y, **keys)
