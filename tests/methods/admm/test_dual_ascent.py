"""SVMs too wide for a Hessian, judged by liblinear and by an objective that is written here."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.preprocessing import normalize
from sklearn.svm import LinearSVC

import torch_adadmm
from tests.fitting import Recorder, elastic_net, fit, predictions
from tests.run.test_recovery import faulty
from torch_adadmm.linalg import kernels
from torch_adadmm.transport.base import Lost

ROWS, COLUMNS, ALPHA, TOL = 150, 2300, 0.003, 1e-5
POWERS = {"hinge": 1, "squared_hinge": 2}


def documents(seed=0):
    rng = np.random.default_rng(seed)
    x = sparse.csr_array(rng.exponential(size=(ROWS, COLUMNS)) * (rng.random((ROWS, COLUMNS)) < 0.02) / 6)
    score = x @ rng.normal(size=COLUMNS)
    return x, (score > np.quantile(score, 0.6)) * 1.0


def objective(loss, t, w, y, weights=None, l1_ratio=0.0):
    losses = np.maximum(0, 1 - (2 * y - 1) * t) ** POWERS[loss]
    return np.average(losses, weights=weights) + elastic_net(w, ALPHA, l1_ratio)


def liblinear(loss, x, y, weights=None):
    """Without an intercept, which it would penalise."""
    total = len(y) if weights is None else weights.sum()
    peer = LinearSVC(C=1 / (ALPHA * total), loss=loss, fit_intercept=False, tol=1e-10, max_iter=10**5)
    peer.fit(x, y, sample_weight=weights)
    return objective(loss, peer.decision_function(x), peer.coef_[0], y, weights)


def ascend(loss, x, y, workers=3, admm=None, **options):
    observer = Recorder()
    options = {"alpha": ALPHA, "l1_ratio": 0.0, "fit_intercept": False, **options}
    result = fit(x, y, workers, observer, loss=loss, admm={"tol": TOL, **(admm or {})}, **options)
    assert observer.resolved["iteration"] == "dual_ascent"
    return result


def check(result, loss, x, y, optimum, weights=None):
    error = objective(loss, predictions(result, x), result.model.coef, y, weights) / optimum - 1
    assert result.report.status == "converged"
    assert -1e-7 < error <= result.report.gap + 1e-9 <= TOL + 1e-9


@pytest.mark.parametrize("loss", POWERS)
@pytest.mark.parametrize("workers", [1, 2, 7])
@pytest.mark.parametrize("compiled", [True, False])
def test_the_kernel_and_its_twin_find_liblinears_answer(loss, workers, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(kernels, "LIBRARY", None)
    x, y = documents(workers)
    check(ascend(loss, x, y, workers), loss, x, y, liblinear(loss, x, y))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_dense_rows(dtype):
    x, y = documents()
    x = x.toarray().astype(dtype)
    check(ascend("hinge", x, y), "hinge", x, y, liblinear("hinge", x.astype(float), y))


@pytest.mark.parametrize("loss", POWERS)
def test_weights_of_which_some_are_zero_and_empty_rows(loss):
    x, y = documents()
    x = sparse.csr_array(sparse.diags_array((np.arange(ROWS) % 11 > 0) * 1.0) @ x)
    weights = np.random.default_rng(1).exponential(size=ROWS) * (np.arange(ROWS) % 7 > 0)
    check(ascend(loss, x, y, weights=weights), loss, x, y, liblinear(loss, x, y, weights), weights)


@pytest.mark.parametrize("loss", POWERS)
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"l1_ratio": 0.3}])
def test_with_an_intercept_it_agrees_with_the_other_iterations(loss, options):
    x, y = documents()
    options = {"alpha": ALPHA, "l1_ratio": 0.0, "fit_intercept": True, **options}
    ours, other = (
        ascend(loss, x, y, **options),
        fit(x, y, 1, loss=loss, admm={"metric": "diagonal", "max_iter": 150}, **options),
    )
    assert ours.report.status == "converged"
    assert (
        other.report.objective / (1 + other.report.gap) <= ours.report.objective <= other.report.objective * (1 + TOL)
    )
    if "standardize" not in options:
        found = objective(loss, predictions(ours, x), ours.model.coef, y, l1_ratio=options["l1_ratio"])
        assert ours.report.objective == pytest.approx(found, rel=1e-10)


@pytest.mark.parametrize("when", [14, 21, 33, 40])
def test_a_new_worker_takes_its_dual_variables_from_the_consensus(when, monkeypatch):
    faulty(monkeypatch, lambda number, worker, reply: [(worker, Lost("it died") if number == when else reply)])
    x, y = documents()
    result = ascend("hinge", x, y)
    check(result, "hinge", x, y, liblinear("hinge", x, y))
    assert sum(worker.restarts for worker in result.report.workers) == 1


def test_over_processes():
    x, y = documents()
    check(ascend("hinge", x, y, 2, transport="processes"), "hinge", x, y, liblinear("hinge", x, y))


def test_a_limit_leaves_a_model_and_a_true_gap():
    x, y = documents()
    report = ascend("hinge", x, y, admm={"max_iter": 3}).report
    assert (report.status, report.iterations) == ("max_iter", 3)
    assert TOL < report.objective / liblinear("hinge", x, y) - 1 <= report.gap


def tf_idf(rows=1500, words=5000):
    rng = np.random.default_rng(0)
    counts = sparse.csr_array((np.ones(30 * rows), (np.arange(30 * rows) // 30, rng.zipf(1.2, 30 * rows) % words)))
    x = normalize(counts)
    score = x @ rng.normal(size=x.shape[1])
    return x, 1.0 * (score + 0.2 * rng.normal(size=rows) > np.median(score))


@pytest.mark.parametrize("loss", POWERS)
def test_an_estimator_deals_sorted_rows_out_with_their_weights(loss):
    x, y = tf_idf()
    weights = np.random.default_rng(1).uniform(0.2, 2, len(y))
    given, by_label = (
        torch_adadmm.LinearSVC(loss=loss, fit_intercept=False, workers=2).fit(x[order], y[order], weights[order])
        for order in (np.arange(len(y)), y.argsort())
    )
    assert by_label.n_iter_ <= 1.3 * given.n_iter_
    assert by_label.coef_ == pytest.approx(given.coef_, abs=0.05)
