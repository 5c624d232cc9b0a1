"""The tuned ADMM where it does without a matrix. Optima come from Newton's method."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse

from benchmarks.generators import embeddings
from tests.fitting import fit, settings_for, split
from tests.run.test_recovery import faulty
from torch_adadmm.data import Rows
from torch_adadmm.methods.admm.messages import Update
from torch_adadmm.methods.admm.subproblem import Subproblem
from torch_adadmm.methods.admm.tuning import anderson, planner
from torch_adadmm.problems.linear import linear
from torch_adadmm.problems.train import train_on_rows
from torch_adadmm.run.settings import DelaySettings, SolverSettings
from torch_adadmm.transport.base import Lost

RIDGE = {"loss": "logistic", "l1_ratio": 0.0, "alpha": 3e-4}


@pytest.fixture(autouse=True)
def stages(monkeypatch):
    """Small problems count as large."""
    seen, begin = [], Subproblem.__init__
    monkeypatch.setattr(linear, "MAX_DENSE_MATRIX", 50)
    monkeypatch.setattr(planner, "WIDE", 50)
    monkeypatch.setattr(
        Subproblem, "__init__", lambda self, stage, *rest: seen.append(stage) or begin(self, stage, *rest)
    )
    return seen


@cache
def classes():
    return embeddings(900, 30, 5)


@cache
def words():
    """Most columns are so rare that some worker has none of them."""
    rng = np.random.default_rng(0)
    chances = 1 / (np.arange(900) + 3)
    columns = rng.choice(900, 600 * 8, p=chances / chances.sum())
    x = sparse.csr_array((np.ones(600 * 8), columns, 8 * np.arange(601)), (600, 900))
    x.sum_duplicates()
    return x, (x @ rng.normal(size=900) > rng.logistic(size=600)) * 1.0


def admm(data, **options):
    report = fit(*data, method="admm", **RIDGE | options).report
    assert report.status == "converged"
    return report


def assert_optimal(report, data, **options):
    optimum = fit(*data, method="newton", admm={"tol": 1e-9}, **RIDGE | options).report.objective
    assert report.status == "converged" and -1e-9 <= report.objective / optimum - 1 <= report.gap + 1e-9


def sorted_rows(x, y):
    order = np.argsort(y)
    return x[order], y[order]


def wild_scales(x, y):
    return x @ sparse.diags_array(np.logspace(-2, 2, x.shape[1])), y


@pytest.mark.parametrize("data", [classes, words])
@pytest.mark.parametrize("hardship", [lambda *data: data, sorted_rows, wild_scales])
def test_it_finds_the_optimum_in_one_accelerated_stage(data, hardship, stages):
    data = hardship(*data())
    assert_optimal(admm(data), data)
    assert all(stage.accelerated and stage.version == 1 for stage in stages)


def test_the_product_of_features_and_classes_saves_rounds_over_the_diagonal(stages):
    with_block = admm(classes())
    assert len(stages[0].metric.columns) == 30 and stages[0].metric.coupling.shape == (5, 5)
    assert with_block.iterations < admm(classes(), admm={"metric": "diagonal"}).iterations


def test_mixing_saves_rounds(monkeypatch):
    options = {"admm": {"metric": "diagonal", "tol": 1e-8}, "alpha": 3e-5}
    mixed = admm(classes(), **options)
    monkeypatch.setattr(anderson.AndersonMaster, "_safe_weights", lambda _: (1.0,))
    assert mixed.iterations < 0.8 * admm(classes(), **options).iterations


def test_the_master_and_the_workers_go_on_from_the_same_mix(monkeypatch):
    pulls, states = [], []
    pull, state = anderson.AndersonMaster.pull, anderson.AndersonWorker._state

    def noting(seen, function):
        return lambda *arguments: seen.append((found := function(*arguments)).clone()) or found

    monkeypatch.setattr(anderson.AndersonMaster, "pull", noting(pulls, pull))
    monkeypatch.setattr(anderson.AndersonWorker, "_state", noting(states, state))
    admm(words(), admm={"tau": 1, "tol": 1e-8})
    assert len(pulls) > anderson.MEMORY + 2
    for update, total in enumerate(pulls, 1):
        np.testing.assert_allclose(total, sum(states[3 * update : 3 * update + 3]), atol=1e-12)


def test_a_mix_that_raises_the_residual_is_taken_back(monkeypatch):
    """Weights that overshoot by far leave a run that still converges, without a fallback."""
    solve = np.linalg.solve
    monkeypatch.setattr(
        np.linalg, "solve", lambda matrix, ones: np.r_[-5.0, 6.0] if len(ones) == 2 else solve(matrix, ones)
    )
    admm(words(), admm={"max_iter": 80})


def steps_a_round(report):
    return sum(worker.inner_steps for worker in report.workers) / sum(worker.updates for worker in report.workers)


def test_local_solves_grow_with_the_cost_of_a_round_unless_the_user_has_set_them():
    far, chosen = DelaySettings(latency=(0.05,)), SolverSettings(tol=0.2)
    assert steps_a_round(admm(words(), delay=far)) > 1.5 * steps_a_round(admm(words()))
    assert admm(words(), delay=far, solver=chosen).objective == pytest.approx(
        admm(words(), solver=chosen).objective, rel=1e-12
    )


def test_it_waits_for_a_worker_that_is_always_slow_unless_tau_is_given():
    delay = DelaySettings(slowness=(20.0, 1.0))
    waited, hurried = admm(words(), delay=delay), admm(words(), delay=delay, admm={"tau": 6})
    assert waited.max_delay == 0 < hurried.max_delay <= 5
    assert_optimal(hurried, words())


@pytest.mark.parametrize("replicas", [1, 2])
def test_it_goes_on_when_a_worker_is_lost(replicas, monkeypatch):
    updates = []

    def tamper(number, worker, reply):
        updates.extend([worker] * isinstance(reply.answer, Update))
        is_due = len(updates) == 13 and isinstance(reply.answer, Update)
        return [(worker, Lost("it died") if is_due else reply)]

    faulty(monkeypatch, tamper)
    report = admm(classes(), replicas=replicas)
    assert sum(worker.restarts for worker in report.workers) == 1
    assert_optimal(report, classes())


def test_a_worker_may_have_no_rows():
    x, y = classes()
    report = train_on_rows([Rows(x[:0], y[:0]), *split(x, y, 2)], settings_for(3, method="admm", **RIDGE)).report
    assert_optimal(report, classes())


def test_a_matrix_that_was_too_dear_is_formed_once_the_rounds_have_cost_as_much(stages, monkeypatch):
    monkeypatch.setattr(linear, "MAX_DENSE_MATRIX", 2000)
    monkeypatch.setattr(planner, "WORTH", 0)
    admm(classes(), admm={"tol": 1e-10})
    assert stages[0].accelerated and stages[-1].metric.kind.whole


def test_a_numeric_rho_is_never_accelerated(stages):
    fit(*words(), method="admm", admm={"rho": 1.0, "metric": "diagonal", "max_iter": 3}, **RIDGE)
    assert stages and not any(stage.accelerated for stage in stages)
