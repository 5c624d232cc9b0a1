"""Kinds of data that defeat solvers, each judged in extended precision by a solver that shares no code with ours."""

import logging
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import log_loss

from benchmarks.stress.judge import assess, fit, judge
from benchmarks.stress.objective import Objective
from benchmarks.stress.problems import Problem
from benchmarks.stress.reference import minimise
from tests import fitting
from torch_adadmm import Lasso, LogisticRegression
from torch_adadmm.linalg import kernels


def table(rows, columns, seed=1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns))
    return rng, x, x[:, 0] - 2 * x[:, 1] + x[:, 2]


def powers():
    rng = np.random.default_rng(2)
    u = rng.uniform(2, 5, 200)
    return Problem(u[:, None] ** np.arange(1, 8), np.cos(3 * u) + 0.02 * rng.normal(size=200), "squared", 0.0)


def sentinel(loss, side):
    rng, x, score = table(80, 5)
    y = (score + rng.logistic(size=80) > 0) * 1.0
    x[np.flatnonzero(y == side)[0], 0] = 1e12
    return Problem(x, y, loss, 0.01, 0.0, classes=2)


def dates():
    rng, x, score = table(300, 4)
    x[:, 3] = 1.7e18 + 1e15 * x[:, 3]
    return Problem(x, score + (x[:, 3] - 1.7e18) / 1e15 + rng.normal(size=300), "squared", 0.02)


def separable(alpha):
    _, x, score = table(120, 5)
    x[:, 0] += np.sign(score)
    return Problem(x, (score > 0) * 1.0, "logistic", alpha, classes=2)


def tight_hinge():
    rng, x, score = table(40, 90)
    return Problem(x, (score + rng.normal(size=40) > 0) * 1.0, "hinge", 0.1, 0.0, classes=2, tol=1e-10)


def one_pure_level():
    """An indicator whose rows are all of one class, so that only its coefficient has no best value."""
    rng, x, score = table(150, 4)
    y = (score + rng.logistic(size=150) > 0) * 1.0
    x[:, 3] = np.isin(np.arange(150), np.flatnonzero(y)[:4])
    return Problem(x, y, "logistic", 0.0, classes=2)


KINDS = {
    "powers": powers,
    "dates": dates,
    "separable": lambda: separable(1e-10),
    "tight hinge": tight_hinge,
    "one pure level": one_pure_level,
    **{
        f"sentinel, {loss}, {side}": lambda loss=loss, side=side: sentinel(loss, side)
        for loss in ("logistic", "squared_hinge", "hinge")
        for side in (0, 1)
    },
}


def error_of(problem, result):
    return assess(problem, result.model.coef, result.model.intercept, minimise(Objective(problem))).error


@pytest.mark.parametrize(("workers", "csr"), [(1, False), (3, True)])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_converges_with_a_gap_that_bounds_its_error(kind, workers, csr):
    problem = replace(KINDS[kind](), workers=workers, sparse=csr)
    result = fit(problem)
    assert (result.report.status, result.report.certificate) == ("converged", "duality_gap")
    assert error_of(problem, result) - 1e-12 <= result.report.gap <= problem.tol


@pytest.mark.parametrize("seeds", [range(start, start + 20) for start in range(0, 80, 20)], ids=str)
def test_a_slice_of_the_stress_problems(seeds):
    outcomes = [judge(seed, 60) for seed in seeds]
    assert [outcome.seed for outcome in outcomes if outcome.wrong or not outcome.converged] == []


@pytest.mark.parametrize("admm", [{"tau": 4}, {"metric": "diagonal"}, {"rho": 1e6, "max_iter": 300}], ids=str)
def test_admm_claims_no_more_than_is_true_without_a_penalty(admm):
    problem = powers()
    result = fitting.fit(problem.x, problem.y, alpha=0.0, admm={"max_iter": 3000} | admm)
    assert result.report.certificate == "duality_gap" and error_of(problem, result) <= result.report.gap + 1e-12
    if "tau" in admm:
        assert result.report.status == "converged"


def test_many_classes_have_a_finite_gap_throughout_which_keeps_up_with_the_error():
    rng = np.random.default_rng(3)
    y = np.r_[np.arange(15), rng.geometric(0.2, 285).clip(max=15) - 1]
    x = np.log1p(rng.poisson(np.exp(0.5 * rng.normal(size=(15, 300))[y]))).astype(np.float32)
    recorder = fitting.Recorder()
    report = fitting.fit(x, y * 1.0, 2, recorder, loss="logistic", alpha=1 / 300, l1_ratio=0, dtype="float32").report
    peer = linear_model.LogisticRegression(solver="newton-cg", tol=1e-10).fit(x.astype(float), y)
    optimum = log_loss(y, peer.predict_proba(x)) + np.square(peer.coef_).sum() / 600
    errors, gaps = np.array(
        [(each["loss/objective"] / optimum - 1, each["loss/gap"]) for each in recorder.certificates]
    ).T
    assert report.status == "converged" and np.isfinite(gaps).all() and (errors <= gaps + 1e-12).all()
    assert (errors < 1e-6).sum() <= len(errors) / 3


def test_outliers_make_it_give_up_a_sampled_hessian():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(13_000, 1)) + 0.01 * rng.normal(size=(13_000, 310))
    x[rng.choice(13_000, 20), rng.choice(310, 20)] *= 100
    y = x @ rng.normal(size=310) + rng.normal(size=13_000)
    report = fitting.fit(x, y, 1, alpha=1e-5).report
    assert report.status == "converged" and report.iterations < 25


def test_free_columns_of_a_wide_model_leave_it_a_true_gap():
    x = sparse.random_array((400, 6000), density=0.01, rng=0, format="csr")
    y = fitting.classification(400)[1]
    options = {"loss": "logistic", "alpha": 0.01, "l1_ratio": 0, "penalty_factors": (0.0,) * 5 + (1.0,) * 5995}
    loose, tight = (fitting.fit(x, y, admm={"tol": tol}, **options).report for tol in (1e-3, 1e-9))
    assert (loose.status, tight.status, loose.certificate) == ("converged", "converged", "duality_gap")
    assert 0 < loose.objective / tight.objective - 1 <= loose.gap


def test_separable_classes_without_a_penalty_are_named(caplog):
    problem = separable(0.0)
    with caplog.at_level(logging.WARNING):
        model = LogisticRegression(C=np.inf).fit(problem.x, problem.y)
    assert "separable" in caplog.text and model.n_iter_[0] < 40
    assert (model.predict_proba(problem.x)[np.arange(120), problem.y.astype(int)] > 1 - 1e-15).all()


def test_where_precision_cannot_decide_it_says_so_soon_and_names_the_column():
    rng, x, score = table(100, 4)
    difference = rng.normal(size=100)
    x[:, 3] = x[:, 2] + 1e-11 * difference
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = Lasso(alpha=0, tol=1e-9).fit(x, score + difference + 0.1 * rng.normal(size=100))
    (warning,) = caught
    assert warning.category is ConvergenceWarning and model.n_iter_ < 30
    assert "precision cannot decide" in str(warning.message) and "float64" not in str(warning.message)
    assert "column 2" in str(warning.message) or "column 3" in str(warning.message)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(10228, id="a pinned row with a huge loss"),
        pytest.param(11334, id="a tiny group on a sentinel"),
        pytest.param(11581, id="a perfect fit"),
        pytest.param(11746, id="a factor that overflows"),
        pytest.param(21661, id="a penalty's slope in the noise"),
        pytest.param(30590, id="terms that cancel, which is no perfect fit"),
    ],
)
def test_rounding_proves_nothing_false(seed):
    outcome = judge(seed)
    assert outcome.status != "exception"
    assert not outcome.wrong


VARIANTS = {
    "mcp on nearly dependent columns": 70066,
    "mcp on a flat tail": 70585,
    "scad on powers of one column": 70111,
    "a sentinel on the plateau of a tweedie power above 2": 71550,
    "rounding at the end of a step without a proof": 74935,
    "a quantile whose light rows leave the central path": 72243,
    "a quantile that fits perfectly": 72479,
}


@pytest.mark.parametrize("seed", [*VARIANTS.values(), *range(12)], ids=[*VARIANTS, *map(str, range(12))])
def test_variants_of_the_stress_test_converge_and_claim_nothing_false(seed):
    outcome = judge(seed, 60, variant=True)
    assert outcome.converged and not outcome.wrong


def test_exact_steps_that_crawl_give_up():
    outcome = judge(20075)
    assert outcome.status in ("converged", "max_iter") and outcome.iterations < 200


@pytest.mark.parametrize(("tol", "status"), [(1e-12, "converged"), (1e-17, "max_iter")])
def test_float32_data_is_certified_as_far_as_double_precision_goes(monkeypatch, tol, status):
    monkeypatch.setattr(kernels, "LIBRARY", None)  # the compiled kernels multiply in double precision
    x, y = fitting.classification()
    report = fitting.fit(x, y, loss="logistic", alpha=0.01, dtype="float32", method="newton", admm={"tol": tol}).report
    assert report.status == status
    assert ("Double precision cannot decide" in report.message) == (status == "max_iter")
    assert report.iterations < 100
    assert report.objective == pytest.approx(fitting.fit(x, y, loss="logistic", alpha=0.01).report.objective, rel=1e-6)
