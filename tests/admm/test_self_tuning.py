import logging
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from tests.fitting import LOCAL_SOLVES, Recorder, classification, fit, regression
from torch_adadmm.admm.tuning import relaxation
from torch_adadmm.linalg import kernels
from torch_adadmm.run import settings
from torch_adadmm.run.settings import DelaySettings, SolverSettings


def test_the_rounds_do_not_depend_on_the_units_of_the_columns():
    x, y = classification()
    plain = fit(x, y, loss="logistic", alpha=0.01, standardize=True)
    units = 10.0 ** np.arange(-4, 4)
    scaled = fit(x * units, y, loss="logistic", alpha=0.01, standardize=True)
    np.testing.assert_allclose(scaled.model.coef * units, plain.model.coef, atol=1e-6)
    assert fit(x * units, y, loss="logistic", alpha=0.01).report.rounds <= 2 * plain.report.rounds <= 40


def test_too_many_columns_for_a_matrix_get_a_diagonal_metric():
    x = sparse.random_array((90, 2500), density=0.02, rng=0, format="csr")
    recorder = Recorder()
    result = fit(x, classification(90)[1], 2, recorder, loss="logistic", alpha=0.01, l1_ratio=0, solver=LOCAL_SOLVES)
    assert (recorder.resolved["metric"], result.report.status) == ("diagonal", "converged")


def test_settings_that_do_not_converge_are_replaced_by_safer_ones(monkeypatch, caplog):
    monkeypatch.setattr(settings, "TUNED", replace(settings.TUNED, relaxation=5.0))
    monkeypatch.setattr(relaxation, "PREDICTABLE", -1.0)
    with caplog.at_level(logging.INFO):
        report = fit(*classification(), loss="logistic", alpha=0.01, solver=LOCAL_SOLVES).report
    assert report.status == "converged"
    assert "goes on with a line search" in caplog.text


@pytest.mark.parametrize(("tol", "status"), [(1e-12, "converged"), (1e-17, "max_iter")])
def test_float32_data_is_certified_as_far_as_double_precision_goes(monkeypatch, tol, status):
    monkeypatch.setattr(kernels, "LIBRARY", None)  # the compiled kernels multiply in double precision
    x, y = classification()
    report = fit(x, y, loss="logistic", alpha=0.01, dtype="float32", admm={"tol": tol}).report
    assert report.status == status
    assert ("Double precision cannot decide" in report.message) == (status == "max_iter")
    assert report.iterations < 100
    assert report.objective == pytest.approx(fit(x, y, loss="logistic", alpha=0.01).report.objective, rel=1e-6)


def test_the_grace_period_keeps_even_workers_together_and_leaves_a_slow_one_behind():
    x, y = classification()
    assert fit(x, y, 4, loss="logistic").report.max_delay == 0
    for seed in range(5):  # the start of a stage is quick, and must not pass for a typical round
        assert fit(x, y, 8, loss="logistic", delay=DelaySettings((0.02,)), seed=seed).report.max_delay == 0
    report = fit(x, y, 4, loss="logistic", admm={"tau": 8}, delay=DelaySettings((0.2, 0.02, 0.02, 0.02))).report
    slow, *fast = (worker.updates for worker in report.workers)
    assert report.status == "converged"
    assert min(fast) >= 3 * slow
    assert report.max_delay <= 7


def test_a_looser_local_tolerance_takes_fewer_steps_a_round():
    def steps_a_round(tol):
        report = fit(*classification(), loss="logistic", solver=SolverSettings("lbfgs", tol)).report
        assert report.status == "converged"
        return sum(worker.inner_steps for worker in report.workers) / report.rounds

    assert steps_a_round(0.3) < steps_a_round(1e-2) < steps_a_round(1e-5)


@pytest.mark.parametrize("admm", [{}, {"rho": 0.5}], ids=str)
@pytest.mark.parametrize("columns", [8, 50])
def test_both_local_solvers_give_the_same_model(columns, admm):
    x, y = regression(columns=columns)
    one, other = (
        fit(x, y, alpha=0.1, solver=SolverSettings(name), admm=admm | {"tol": 1e-7}).model.coef
        for name in ("lbfgs", "closed_form")
    )
    np.testing.assert_allclose(one, other, atol=1e-5)
