"""Kinds of fault that other solvers have had. The base case is x = 1…4, y = 2x and alpha = 0.5."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from scipy.special import expit

from tests.fitting import classification, fit, predictions, settings_for
from torch_adadmm.data import Rows, Source
from torch_adadmm.problems.train import train, train_on_rows
from torch_adadmm.run.observer import Observer

X = np.arange(1.0, 5.0)[:, None]
Y = 2 * X[:, 0]
TIGHT = {"tol": 1e-9}
containers = pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])


def assert_solved(result, coef=(1.6,), intercept=1.0, objective=0.9):
    assert result.report.status == "converged"
    np.testing.assert_allclose(result.model.coef, coef, rtol=1e-8)
    assert result.model.intercept == pytest.approx(intercept, rel=1e-8)
    assert result.report.objective == pytest.approx(objective, rel=1e-9)


def test_the_intercept_is_not_penalised():
    assert_solved(fit(X, Y + 1000, 2, alpha=0.5, admm=TIGHT), intercept=1001)


@containers
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_column_far_from_zero(container, dtype):
    assert_solved(fit(container(X + 1e6), Y, 2, alpha=0.5, admm=TIGHT, dtype=dtype), intercept=-1_599_999)


@pytest.mark.parametrize("cuts", [(), (1,), (3,), (1, 2)])
def test_the_split_does_not_matter(cuts):
    shards = list(map(Rows, np.split(X, cuts), np.split(Y, cuts)))
    assert_solved(train_on_rows(shards, settings_for(len(shards), alpha=0.5, admm=TIGHT)))


@pytest.mark.parametrize("container", [np.asarray, torch.tensor, sparse.csr_array, lambda x: pd.DataFrame(x).values])
def test_the_container_does_not_matter(container):
    assert_solved(fit(container(X), Y, 2, alpha=0.5, admm=TIGHT))


@pytest.mark.parametrize("text", ["x,y\n1,2\n2,4\n3,6\n4,8\n", "2 1:1\n4 1:2\n6 1:3\n8 1:4\n"])
@pytest.mark.parametrize("workers", [2, 7])
def test_a_file_gives_the_same_even_with_more_workers_than_rows(tmp_path, text, workers):
    (tmp_path / "base").write_text(text)
    assert_solved(train(Source(str(tmp_path / "base"), False), settings_for(workers, TIGHT, alpha=0.5), Observer()))


@containers
@pytest.mark.parametrize("standardize", [False, True])
def test_columns_that_carry_nothing_get_zero(container, standardize):
    x, alpha = container(np.c_[X, np.zeros(4), np.full(4, 0.1)]), 0.5 / X.std() ** standardize
    assert_solved(fit(x, Y, 3, alpha=alpha, standardize=standardize, admm=TIGHT), coef=(1.6, 0, 0))


@pytest.mark.parametrize("alpha", [0.5, None])
@pytest.mark.parametrize("constant", [0.0, 0.1])
def test_a_constant_target_divides_nothing_by_zero(alpha, constant):
    assert_solved(fit(X, np.full(4, constant), 3, alpha=alpha), (0,), constant, 0)


def test_workers_that_see_one_class_each():
    x, y = classification()
    order = np.argsort(y)
    shuffled, ordered = (fit(x[rows], y[rows], 4, loss="logistic", admm=TIGHT) for rows in (slice(None), order))
    assert_solved(ordered, shuffled.model.coef.round(12), shuffled.model.intercept, shuffled.report.objective)


def test_a_column_that_only_the_last_row_has(tmp_path):
    (tmp_path / "rows").write_text("2 1:1\n4 1:2\n6 1:3\n80 1:4 3:1\n")
    result = train(Source(str(tmp_path / "rows"), False), settings_for(4, TIGHT, alpha=0), Observer())
    np.testing.assert_allclose(result.model.coef, [2, 0, 72], atol=1e-6)


def test_features_in_the_thousands_do_not_overflow():
    x, y = classification()
    small = fit(x, y, loss="logistic", alpha=1e-5, admm=TIGHT)
    large = fit(5000 * x, y, loss="logistic", alpha=5000 * 1e-5, admm=TIGHT)
    assert_solved(large, small.model.coef / 5000, small.model.intercept, small.report.objective)


def test_an_empty_column_gives_the_share_of_each_class():
    result = fit(np.zeros((4, 1)), np.array([1.0, 1, 1, 0]), 2, loss="logistic")
    assert result.report.status == "converged"
    np.testing.assert_allclose(expit(predictions(result, np.zeros((4, 1)))), 0.75)


@pytest.mark.parametrize("limit", [{"max_iter": 2}, {"time_limit": 0.004}])
def test_a_run_cut_short_does_not_claim_success(limit):
    report = fit(*classification(), loss="logistic", admm=limit).report
    assert [report.status] == list(limit)
    assert f"{report.gap:.2g}" in report.message
    assert report.gap > 1e-4


@pytest.mark.parametrize("loss", ["squared", "logistic", "huber"])
def test_without_a_penalty_a_start_that_is_the_answer_converges(loss):
    y = (np.arange(70) % 3 == 0) * (1.0 if loss == "logistic" else 0.1)
    assert fit(np.ones((70, 2)), y, 3, loss=loss, alpha=0.0).report.status == "converged"
