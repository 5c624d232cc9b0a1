from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.svm import LinearSVC

from benchmarks.stress.judge import Outcome, assess, fit
from benchmarks.stress.objective import LONG, Objective, compensated_product
from benchmarks.stress.problems import Problem, make
from benchmarks.stress.reference import lacks_minimiser, minimise

rng = np.random.default_rng(0)
X = rng.normal(size=(50, 4))
Y = X @ [1, -2, 0, 0.5] + rng.normal(size=50)
TWO, THREE, COUNTS = (Y > 0) * 1.0, np.digitize(Y, [-1, 1]) * 1.0, rng.poisson(np.exp(Y / 3)) * 1.0
TIGHT = {"tol": 1e-10, "max_iter": 100_000}
SVM = {"C": 0.2, "fit_intercept": False, "random_state": 0, **TIGHT}
PEERS = [
    (Problem(X, Y, "squared", 0.1, 0.5), ElasticNet(0.1, l1_ratio=0.5, **TIGHT)),
    (Problem(X, Y, "squared", 0, lower=(0,) * 4), LinearRegression(positive=True)),
    (Problem(X, COUNTS, "poisson", 0.1, 0), PoissonRegressor(alpha=0.1, solver="newton-cholesky", **TIGHT)),
    (Problem(X, TWO, "logistic", 0.1, 0, classes=2), LogisticRegression(C=0.2, **TIGHT)),
    (Problem(X, THREE, "logistic", 0.1, 0, classes=3), LogisticRegression(C=0.2, **TIGHT)),
    (Problem(X, TWO, "squared_hinge", 0.1, 0, classes=2, intercept=False), LinearSVC(**SVM)),
    (Problem(X, TWO, "hinge", 0.1, 0, classes=2, intercept=False), LinearSVC(loss="hinge", **SVM)),
]


def solved(problem):
    return minimise(Objective(problem))


def verdict_on(problem, point):
    return assess(problem, point[:-1].T, point[-1], solved(problem))


@pytest.mark.parametrize(("problem", "peer"), PEERS)
def test_the_reference_agrees_with_scikit_learn(problem, peer):
    peer.fit(problem.x, problem.y)
    objective = Objective(problem)
    theirs, ours = objective(objective.point(peer.coef_, peer.intercept_)), objective(solved(problem))
    assert -1e-10 < theirs / ours - 1 < 1e-8


@pytest.mark.parametrize("loss", ["squared", "huber", "logistic", "hinge"])
def test_an_unpenalised_optimum_survives_units_offsets_and_near_duplicates(loss):
    x = np.round(X * 64)  # so that the hard columns are exact, and span the same space
    hard = np.c_[x[:, 0] * 2.0**-30, x[:, 1] * 2.0**50, x[:, 2] + 2.0**30, x[:, 0] + x[:, 3] * 2.0**-30, x[:, 1]]
    y, classes = (Y, 0) if loss in ("squared", "huber") else (TWO, 2)
    objectives = [Objective(Problem(columns, y, loss, 0, classes=classes)) for columns in (x, hard)]
    easy, found = (float(objective(minimise(objective))) for objective in objectives)
    assert found == pytest.approx(easy, rel=1e-9)


@pytest.mark.parametrize("options", [{"groups": (0, 0, 1, 1)}, {"factors": (0, 1, 2, 3)}, {"intercept": False}])
def test_the_judge_and_the_solver_mean_the_same_objective(options):
    problem = Problem(X * [1, 2, 3, 4] + 1, THREE, "logistic", 0.02, 0.5, classes=3, weights=COUNTS + 1, **options)
    result = fit(problem := replace(problem, standardize=True))
    verdict = assess(problem, result.model.coef, result.model.intercept, solved(problem))
    assert verdict.objective == pytest.approx(result.report.objective, rel=1e-10)
    assert not verdict.beats_reference


def test_a_spoilt_model_is_caught():
    problem = PEERS[0][0]
    right, spoilt = (verdict_on(problem, solved(problem) * factor) for factor in (1, 1.05))
    claim = Outcome(0, problem, False, 0, "converged", "", right, "duality_gap", 1e-5)
    assert not claim.wrong
    assert replace(claim, verdict=spoilt).false_claim
    assert replace(claim, verdict=spoilt, status="max_iter").gap_below_error
    assert not verdict_on(replace(problem, lower=(0,) * 4), solved(problem)).feasible


def test_a_perfect_fit_is_judged_at_the_rounding_level():
    problem = Problem(X[:4], Y[:4], "squared", 0)
    point = solved(problem).astype(float)
    assert verdict_on(problem, point).error == 0
    assert verdict_on(problem, point + 1e-10).error > 1


def test_only_separable_unpenalised_classes_lack_a_minimiser():
    separable = Problem(X, (X[:, 0] > 0) * 1.0, "logistic", 0, classes=2)
    problems = separable, replace(separable, alpha=1e-9), replace(separable, y=TWO)
    assert [lacks_minimiser(Objective(problem)) for problem in problems] == [True, False, False]


def test_predictions_survive_cancellation():
    a, b = np.array([[1e18 / 3, 0.1, 1e18 / 3]]), np.array([[1 / 7], [1.0], [-1 / 7]])
    assert Fraction(float(compensated_product(a.astype(LONG), b.astype(LONG))[0, 0])) == Fraction(0.1)


def test_problems_are_finite_and_have_every_class():
    for problem in map(make, range(200)):
        assert np.isfinite(problem.x).all() and np.isfinite(problem.y).all()
        assert not problem.classes or set(problem.y) == set(range(problem.classes))
