"""A wide, standardised path stops once the held-out loss has turned."""

import math

import numpy as np
import pytest
from scipy import sparse

from tests.problems.test_folds import select, shards, stopped
from tests.run.test_resumption import Attempt
from torch_adadmm.problems.selection import cross_validation
from torch_adadmm.problems.selection.cv_rule import has_turned

OPTIONS = {"standardize": True, "path_length": 24, "admm": {"tol": 1e-7}}


def towns(effect, seed=0, rows=2400, levels=700):
    rng = np.random.default_rng(seed)
    town, number = rng.integers(levels, size=rows), rng.normal(size=(rows, 1))
    x = sparse.hstack([number, sparse.csr_array((np.ones(rows), (np.arange(rows), town)))], format="csr")
    y = rng.normal(0, effect, levels)[town] + 0.5 * number[:, 0] + rng.normal(size=rows)
    return shards(2, sparse.csr_array(x), y, folds=np.arange(rows) % 3)


@pytest.mark.parametrize(("effect", "stops"), [(0.2, True), (30.0, False)])
def test_it_finds_the_whole_paths_best_alpha(effect, stops, monkeypatch):
    short = select(towns(effect), **OPTIONS)
    monkeypatch.setattr(cross_validation, "FIRST_STRETCH", math.inf)
    whole = select(towns(effect), **OPTIONS)
    tried = len(short.alphas)
    assert (tried < len(whole.alphas)) == stops
    assert short.losses == pytest.approx(whole.losses[:, :tried], rel=1e-3)
    assert short.losses.mean(0).argmin() == whole.losses.mean(0).argmin()
    assert short.coefs.shape[0] == tried


def test_a_path_in_the_columns_own_units_goes_to_its_end():
    assert len(select(towns(0.2), **OPTIONS | {"standardize": False}).alphas) == 24


@pytest.mark.parametrize("first_stretch", [200, math.inf])
def test_a_resumed_run_keeps_the_finished_folds_of_a_short_or_a_whole_path(first_stretch, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(cross_validation, "FIRST_STRETCH", first_stretch)
        expected, snapshot = select(towns(0.2), **OPTIONS), stopped(tmp_path, towns(0.2), 2, **OPTIONS)
    found = select(towns(0.2), resumed := Attempt(snapshot), **OPTIONS)
    assert found.losses == pytest.approx(expected.losses, rel=1e-4)
    assert resumed.solves == 2 * len(expected.alphas)


def test_a_rise_that_the_folds_disagree_on_or_that_has_ended_is_no_turn():
    rising, weights = np.array([2.0, 1.0, 1.1, 1.2, 1.3, 1.4]), np.ones(2)
    assert has_turned(np.stack([rising, 1.1 * rising]), weights)
    assert not has_turned(np.stack([rising, [2.0, 1.0, 0.95, 0.9, 0.85, 0.8]]), weights)
    assert not has_turned(np.stack([[*rising, 1.35]] * 2), weights)
