import logging
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from tests.fitting import Recorder, classification, fit, regression
from torch_adadmm.methods.admm.tuning import relaxation
from torch_adadmm.run import settings
from torch_adadmm.run.settings import DelaySettings, SolverSettings


@pytest.mark.parametrize("method", ["admm", "newton"])
def test_the_rounds_do_not_depend_on_the_units_of_the_columns(method):
    (x, y), options = classification(), {"method": method, "loss": "logistic", "alpha": 0.01}
    plain = fit(x, y, standardize=True, **options)
    units = 10.0 ** np.arange(-4, 4)
    scaled = fit(x * units, y, standardize=True, **options)
    np.testing.assert_allclose(scaled.model.coef * units, plain.model.coef, atol=1e-6)
    assert fit(x * units, y, **options).report.rounds <= 2 * plain.report.rounds <= 40


def test_too_many_columns_for_a_matrix_get_a_diagonal_metric():
    x = sparse.random_array((90, 2500), density=0.02, rng=0, format="csr")
    recorder = Recorder()
    result = fit(x, classification(90)[1], 2, recorder, loss="logistic", alpha=0.01, l1_ratio=0, method="admm")
    assert (recorder.resolved["metric"], result.report.status) == ("diagonal", "converged")


@pytest.mark.parametrize(("method", "remedy"), [("admm", "and no relaxation"), ("auto", "goes on with a line search")])
def test_settings_that_do_not_converge_are_replaced_by_safer_ones(method, remedy, monkeypatch, caplog):
    monkeypatch.setattr(settings, "TUNED", replace(settings.TUNED, relaxation=5.0))
    monkeypatch.setattr(relaxation, "PREDICTABLE", -1.0)
    with caplog.at_level(logging.INFO):
        report = fit(*classification(), loss="logistic", alpha=0.01, method=method, admm={"min_arrivals": 2}).report
    assert report.status == "converged"
    assert remedy in caplog.text and ("line search" in caplog.text) == (method == "auto")


def uneven(workers, *delay, **options):
    return fit(
        *classification(), workers, method="admm", loss="logistic", delay=DelaySettings(*delay), **options
    ).report


def test_the_grace_period_keeps_even_workers_together(monkeypatch):
    assert uneven(4, (0.002,)).max_delay == 0
    for seed in range(5):  # the start of a stage is quick, and must not pass for a typical round
        assert uneven(8, (0.02,), seed=seed).max_delay == 0
    monkeypatch.setattr(settings, "TUNED", replace(settings.TUNED, grace=0.0))
    assert uneven(8, (0.02,)).max_delay > 0


def test_the_grace_period_leaves_a_slow_worker_behind():
    report = uneven(4, (0.2, 0.02, 0.02, 0.02), admm={"tau": 8})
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
        fit(x, y, alpha=0.1, solver=SolverSettings(name), admm=admm | {"tol": 1e-12}).model.coef
        for name in ("lbfgs", "closed_form")
    )
    np.testing.assert_allclose(one, other, atol=1e-5)
