"""One worker of eight is ten times as slow, on the simulator's clock."""

from functools import partial

import numpy as np
import pytest

from tests.fitting import classification, fit
from tests.methods.newton import recorded
from torch_adadmm.run.settings import DelaySettings

ONE_SLOW = DelaySettings((0.2,) + (0.02,) * 7)


one_hot = partial(recorded.one_hot, rows=6000, levels=1500)


def classes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 90)) @ rng.normal(size=(90, 90)) / 9
    return x, (x @ rng.normal(size=(90, 25)) + rng.gumbel(size=(3000, 25))).argmax(1) * 1.0


def both(x, y, **options):
    default, in_step = (
        fit(x, y, 8, loss="logistic", delay=ONE_SLOW, admm=admm, **options).report for admm in ({}, {"tau": 1})
    )
    assert default.status == in_step.status == "converged"
    assert default.objective == pytest.approx(in_step.objective, rel=1e-4)
    return default, in_step


@pytest.mark.parametrize(("data", "alpha"), [(one_hot, 1e-5), (classes, 1e-4)])
def test_the_straggler_makes_fewer_passes(data, alpha):
    default, in_step = both(*data(), alpha=alpha, l1_ratio=0.0)
    assert default.workers[0].updates <= 0.75 * in_step.workers[0].updates
    assert default.max_delay > in_step.max_delay == 0


@pytest.mark.parametrize("seed", range(3))
def test_it_does_little_harm_where_the_straggler_is_unlike_the_others(seed):
    x, y = classification(400, 30, seed)
    order = np.argsort(x[:, 0] + 3 * y)
    x[order[:50], -1] *= 100
    default, in_step = both(x[order], y[order], alpha=1e-4)
    assert default.workers[0].updates <= in_step.workers[0].updates + 3


def test_a_fold_may_begin_with_a_straggler_that_the_last_one_has_shown():
    options = {"loss": "logistic", "alpha": "cv", "folds": 2, "path_length": 2, "path_ratio": 0.01}
    rows = classification(400, 150)
    even, uneven = (fit(*rows, 4, method="newton", delay=DelaySettings(d), **options) for d in [(0.0,), (0.2, 0.02)])
    np.testing.assert_allclose(uneven.selection.losses, even.selection.losses, rtol=0.02)
