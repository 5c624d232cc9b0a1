"""Uneven folds, empty rows and threads, as scripts bring them."""

import threading

import numpy as np
import pytest
import torch
from sklearn.model_selection import PredefinedSplit, TimeSeriesSplit

from torch_adadmm import InputError, SparseRegressor
from torch_adadmm.run.worker.cores import one_core

RNG = np.random.default_rng(3)
X = RNG.normal(size=(900, 12))


def test_folds_of_a_few_rows_hardly_sway_the_choice():
    y = X[:, :4] @ np.full(4, 0.4) + RNG.normal(size=900)
    folds = np.repeat(range(6), [300, 298, 296, 2, 2, 2])
    with_small, without = (
        SparseRegressor(alpha="cv", cv_rule="one_se", folds=PredefinedSplit(given)).fit(X, y).alpha_
        for given in (folds, np.where(folds < 3, folds, -1))
    )
    assert 0.6 < with_small / without < 1.6


def test_a_fold_that_trains_on_zeros_alone_leaves_the_choice_to_the_others():
    y = RNG.poisson(np.exp(0.8 * X[:, 0])) * (np.arange(900) >= 240)
    assert SparseRegressor("poisson", alpha="cv", folds=TimeSeriesSplit(3), path_length=8).fit(X, y).coef_[0] > 0.5


def test_rows_without_exposure_or_events_change_nothing():
    years = RNG.integers(0, 4, 900)
    y, kept, model = RNG.poisson(years * np.exp(X[:, 0])), years > 0, SparseRegressor("poisson", alpha=0.01, tol=1e-10)
    expected = model.fit(X[kept], y[kept], exposure=years[kept]).coef_
    assert model.fit(X, y, exposure=years).coef_ == pytest.approx(expected, abs=1e-5)
    with pytest.raises(InputError, match="exposure is 0"):
        model.fit(X, y + 1, exposure=years)


def test_fits_that_overlap_give_torch_its_threads_back():
    before, inside, left, seen = torch.get_num_threads(), threading.Event(), threading.Event(), []

    def later():
        with one_core():
            inside.set()
            left.wait(20)
        seen.append(torch.get_num_threads())

    torch.set_num_threads(3)
    try:
        with one_core():
            (thread := threading.Thread(target=later)).start()
            inside.wait(20)
        left.set()
        thread.join(20)
        assert [*seen, torch.get_num_threads()] == [3, 3]
    finally:
        torch.set_num_threads(before)
