"""What `method` chooses, and what it refuses."""

import pytest

from benchmarks.generators import embeddings
from tests.fitting import Recorder, classification, settings_for, split
from tests.methods.admm.test_dual_ascent import documents
from torch_adadmm import InputError, Lasso, LogisticRegression, SparsePCA
from torch_adadmm.problems.linear import linear
from torch_adadmm.problems.train import train_on_rows
from torch_adadmm.run.settings import DelaySettings, SolverSettings


def resolved(data, method, **options):
    seen = Recorder()
    report = train_on_rows(split(*data, 2), settings_for(2, method=method, **options), seen).report
    assert report.status == "converged"
    return seen.resolved["method"], seen.resolved["iteration"]


@pytest.mark.parametrize(
    ("method", "admm", "expected"),
    [
        ("auto", {}, "newton"),
        ("auto", {"tau": 4}, "admm"),
        ("admm", {}, "admm"),
        ("admm", {"tau": 1}, "admm"),
        ("newton", {"tau": 4, "min_arrivals": 1}, "newton"),
    ],
)
def test_the_method_that_is_named_runs(method, admm, expected):
    assert resolved(classification(), method, loss="logistic", admm=admm)[0] == expected


def test_a_wide_svm_gets_dual_ascent_unless_newtons_method_is_named():
    options = {"loss": "squared_hinge", "l1_ratio": 0.0, "alpha": 0.003}
    assert resolved(documents(), "admm", **options) == ("admm", "dual_ascent")
    assert resolved(documents(), "newton", **options) == ("newton", "single_steps")
    with pytest.raises(InputError, match=r"method=newton needs a Hessian.*2,000 variables. Use method=admm"):
        resolved(documents(), "newton", **options | {"loss": "hinge"})


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"admm": {"rho": 0.1}}, "admm.rho=0.1"),
        ({"admm": {"gamma": 1e-12}}, "admm.gamma=1e-12"),
        ({"admm": {"metric": "diagonal"}}, "admm.metric=diagonal"),
        ({"admm": {"scheme": "master_dual"}}, "admm.scheme=master_dual"),
        ({"solver": SolverSettings("lbfgs")}, "solver=lbfgs"),
        ({"solver": SolverSettings(max_steps=3)}, "solver.max_steps=3"),
        ({"delay": DelaySettings(arrival_probabilities=(0.5,))}, "delay.arrival_probabilities"),
        ({"split": "features"}, "problem.split=features"),
        ({"loss": "variance"}, "problem=sparse_pca"),
    ],
)
def test_newtons_method_refuses_a_key_that_it_cannot_honour(options, key):
    with pytest.raises(InputError, match=f"method=newton cannot honour {key},"):
        settings_for(method="newton", **options)


@pytest.mark.parametrize(
    ("delay", "options", "expected"),
    [
        ({"latency": (1.0,)}, {}, "admm"),
        ({}, {}, "newton"),
        ({"latency": (1e-3,)}, {}, "newton"),
        ({"bandwidth": (1e3,)}, {}, "newton"),
        ({"latency": (1.0,), "bandwidth": (1e4,)}, {}, "newton"),
        ({"latency": (1.0,)}, {"alpha": 0.1}, "newton"),
        ({"latency": (1.0,)}, {"l1_ratio": 0.5, "alpha": 0.03}, "newton"),
    ],
    ids=str,
)
def test_auto_takes_admm_for_a_large_ridge_softmax_on_distant_workers(delay, options, expected, monkeypatch):
    monkeypatch.setattr(linear, "MAX_DENSE_MATRIX", 100)
    options = {"loss": "logistic", "l1_ratio": 0.0, "alpha": 1e-4} | options
    assert resolved(embeddings(600, 30, 5), "auto", delay=DelaySettings(**delay), **options)[0] == expected


def test_the_estimators_take_a_method():
    x, y = classification()
    by_admm, by_newton = (LogisticRegression(method=name, workers=2, tol=1e-8).fit(x, y) for name in ("admm", "newton"))
    assert by_admm.coef_ == pytest.approx(by_newton.coef_, abs=1e-3) and by_admm.n_iter_ != by_newton.n_iter_
    SparsePCA(1, method="admm").fit(x)
    for wrong in (Lasso(method="newton", rho=1.0), Lasso(method="Newton"), SparsePCA(1, method="newton")):
        with pytest.raises(InputError, match="method"):
            wrong.fit(x, y)
