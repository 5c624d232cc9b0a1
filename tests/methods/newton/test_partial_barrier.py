"""Newton's method beside late workers, on the simulator's clock."""

from functools import partial
from statistics import fmean

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fitting import Recorder, classification, fit, regression
from tests.methods.admm.recorded import three_classes, wide
from tests.methods.newton import recorded
from tests.run.test_recovery import solve
from torch_adadmm.methods.newton.partial.table import GradientTable
from torch_adadmm.objectives import holdings
from torch_adadmm.oracle.row_requests import FormBlockDiagonal, FormHessian
from torch_adadmm.run.settings import DelaySettings
from torch_adadmm.transport.local.simulated import SimulatedTransport

ONE_SLOW = DelaySettings(slowness=(300, 30))
JITTER = DelaySettings(slowness=(30,), jitter=(1.0,))
PAUSES = DelaySettings(slowness=(30,), pause_probability=0.05, pause_factor=20)

one_hot = partial(recorded.one_hot, rows=6000, levels=1500)


def classes(order=False):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 90)) @ rng.normal(size=(90, 90)) / 9
    y = (x @ rng.normal(size=(90, 25)) + rng.gumbel(size=(3000, 25))).argmax(1) * 1.0
    return (x[y.argsort()], np.sort(y)) if order else (x, y)


def both(x, y, delay=ONE_SLOW, **options):
    options = {"method": "newton", "loss": "logistic", "delay": delay} | options
    default, in_step = (fit(x, y, 8, admm=admm, **options).report for admm in ({}, {"tau": 1}))
    assert default.status == in_step.status == "converged" and in_step.max_delay == 0
    assert default.objective == pytest.approx(in_step.objective, rel=1e-4)
    return default, in_step


@pytest.fixture
def sent(monkeypatch):
    """Each worker and the kind of each request that it gets."""
    seen, send = [], SimulatedTransport.send

    def noting(transport, worker, message):
        seen.extend((worker, type(request)) for request in getattr(message, "requests", [message]))
        send(transport, worker, message)

    monkeypatch.setattr(SimulatedTransport, "send", noting)
    return seen


@pytest.mark.parametrize(("data", "alpha"), [(one_hot, 1e-4), (classes, 1e-3)])
def test_a_slow_worker_makes_fewer_passes(data, alpha):
    default, in_step = both(*data(), alpha=alpha, l1_ratio=0.0)
    assert default.workers[0].updates <= 0.6 * in_step.workers[0].updates and default.max_delay > 0


@pytest.mark.parametrize(
    ("data", "kind"), [(one_hot, FormBlockDiagonal), (partial(classification, 4000, 30), FormHessian)]
)
def test_curvature_comes_from_the_quick_workers(sent, data, kind):
    report = fit(*data(), 8, method="newton", loss="logistic", alpha=1e-4, l1_ratio=0.0, delay=ONE_SLOW).report
    assert report.status == "converged" and (1, kind) in sent and (0, kind) not in sent


@pytest.mark.parametrize("delay", [JITTER, PAUSES], ids=["jitter", "pauses"])
def test_passing_delays_cost_less_than_waiting(delay):
    pairs = [both(*one_hot(), delay, alpha=1e-4, l1_ratio=0.0, seed=seed) for seed in range(4)]
    default, in_step = (fmean(report.solve_seconds for report in reports) for reports in zip(*pairs, strict=True))
    assert default < in_step


@pytest.mark.parametrize("data", [classification, wide, three_classes])
def test_with_even_workers_it_is_the_synchronous_method(data):
    default, in_step = both(*data(), DelaySettings(), alpha=0.01)
    assert (default.objective, default.iterations, default.max_delay) == (in_step.objective, in_step.iterations, 0)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    tau=st.integers(1, 6),
    arrivals=st.integers(1, 6),
    delay=st.sampled_from([ONE_SLOW, JITTER, PAUSES]),
    columns=st.sampled_from([8, 230]),
    replicas=st.integers(1, 2),
    seed=st.integers(0, 99),
)
def test_every_update_keeps_to_the_papers_barrier_and_the_gap_covers_all_rows(
    tau, arrivals, delay, columns, replicas, seed
):
    seen, admm = Recorder(), {"tau": tau, "min_arrivals": arrivals}
    report, error = solve(columns, 6, seen, method="newton", admm=admm, delay=delay, replicas=replicas, seed=seed)
    assert report.status == "converged" and error <= report.gap + 1e-9
    assert all(step["async/arrived"] >= arrivals and step["async/max_delay"] < tau for step in seen.steps)


def test_it_waits_for_a_worker_whose_rows_are_no_sample_of_all():
    default, in_step = both(*classes(order=True), alpha=1e-3, l1_ratio=0.0)
    assert default.max_delay == 0 and default.iterations == in_step.iterations


def test_it_goes_back_to_waiting_where_estimates_mislead(monkeypatch):
    monkeypatch.setattr(holdings, "UNLIKE", np.inf)
    seen = Recorder()
    options = {"method": "newton", "loss": "logistic", "alpha": 1e-3, "l1_ratio": 0.0, "delay": ONE_SLOW}
    report = fit(*classes(order=True), 8, seen, **options).report
    arrivals = [step["async/arrived"] for step in seen.steps]
    assert report.status == "converged" and arrivals[0] == 7 and set(arrivals[len(arrivals) // 2 :]) == {8}


@pytest.mark.parametrize("seed", range(3))
def test_it_does_little_harm_where_a_slow_worker_holds_outliers(seed):
    x, y = classification(400, 30, seed)
    x[:3, -1] *= 300
    default, in_step = both(x, y, alpha=1e-4)
    assert default.workers[0].updates <= in_step.workers[0].updates + 3


def test_a_least_squares_fit_that_takes_one_step_waits_for_it():
    default, in_step = both(*regression(400), loss="squared", alpha=0.01)
    assert default.iterations == in_step.iterations and default.max_delay == 0


@pytest.mark.parametrize("limit", [2, 4, 5])
def test_a_run_that_max_iter_ends_has_all_evaluate_its_last_point(limit):
    seen = Recorder()
    report = fit(*classes(), 8, seen, method="newton", loss="logistic", delay=ONE_SLOW, admm={"max_iter": limit}).report
    assert [step["async/arrived"] for step in seen.steps][-2:] == [7, 8] and report.iterations == limit
    assert report.objective < seen.certificates[0]["loss/objective"]


@pytest.mark.parametrize("delay", [DelaySettings((0.2, 0.02)), JITTER], ids=["slow", "jitter"])
def test_a_cross_validation_scores_as_with_even_workers(delay):
    options = {"loss": "logistic", "alpha": "cv", "folds": 2, "path_length": 3, "path_ratio": 0.01}
    rows = classification(400, 150)
    even, uneven = (fit(*rows, 4, method="newton", delay=each, **options) for each in (DelaySettings(), delay))
    np.testing.assert_allclose(uneven.selection.losses, even.selection.losses, rtol=0.02)


def test_the_table_is_exact_for_workers_with_one_hessian_and_a_late_answer_undoes_an_error():
    draws, shares = torch.Generator().manual_seed(0), [0.1, 0.2, 0.3, 0.4]
    hessian, tilts, points = (torch.randn(4, 4, generator=draws, dtype=torch.float64) for _ in range(3))
    held = holdings.Holdings(shares, torch.tensor(shares)[:, None].expand(4, 4), torch.arange(4), frozenset())

    def gradients(step, *workers):
        return {worker: shares[worker] * hessian @ points[step] + tilts[worker] for worker in workers}

    table = GradientTable(gradients(0, 0, 1, 2, 3) | {0: torch.zeros(4).double()}, held)
    for step, answers in ((1, gradients(1, 2, 3)), (2, gradients(2, 1, 2, 3)), (3, gradients(3, 1, 3))):
        change = table.change(answers, torch.ones(4).double())
        table.expect({0} if step == 1 else set(), change)
        table.advance(answers, change)
    truth = sum(gradients(3, 0, 1, 2, 3).values())
    torch.testing.assert_close(table.total(), truth - gradients(0, 0)[0])
    table.correct(0, gradients(1, 0)[0])
    torch.testing.assert_close(table.total(), truth)


@pytest.mark.parametrize("delay", [ONE_SLOW, JITTER], ids=["slow", "jitter"])
def test_a_table_with_fewer_rows_than_columns_waits_for_all_of_them(delay):
    x, y = classification(24, 30)
    result = fit(x, y, 6, method="newton", loss="squared_hinge", alpha=0.0, delay=delay)
    assert result.report.max_delay == 0 and abs(result.model.coef).max() < 100
