from itertools import pairwise

import numpy as np
import pytest

from tests.fitting import classification, fit
from torch_adadmm.methods.admm.tuning.pacing import NewtonPacer
from torch_adadmm.run.settings import DelaySettings
from torch_adadmm.team import timings

ONE_SLOW = DelaySettings((0.2, 0.02, 0.02, 0.02))


def with_and_without(monkeypatch, x, y, **options):
    helped = fit(x, y, 4, delay=ONE_SLOW, method="admm", **options).report
    monkeypatch.setattr(timings.Timings, "slow", lambda _: set())
    plain = fit(x, y, 4, delay=ONE_SLOW, method="admm", **options).report
    assert helped.status == plain.status == "converged"
    assert helped.objective == pytest.approx(plain.objective, rel=1e-4)
    return helped, plain


@pytest.mark.parametrize("l1_ratio", [1.0, 0.0])
def test_a_straggler_needs_fewer_solves(monkeypatch, l1_ratio):
    helped, plain = with_and_without(monkeypatch, *classification(), loss="logistic", alpha=1e-3, l1_ratio=l1_ratio)
    assert helped.workers[0].updates < plain.workers[0].updates


@pytest.mark.parametrize("loss", ["squared_hinge", "huber"])
@pytest.mark.parametrize("seed", range(3))
def test_it_does_little_harm_where_the_curvature_jumps(monkeypatch, loss, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, 120))
    y = (x[:, 0] > 0) * 1.0 if loss == "squared_hinge" else 20 * x[:, 0] + rng.normal(size=60)
    helped, plain = with_and_without(monkeypatch, x, y, loss=loss, alpha=3e-4, l1_ratio=0.5, admm={"max_iter": 1500})
    assert helped.workers[0].updates <= 1.5 * plain.workers[0].updates


@pytest.mark.parametrize("admm", [{"tau": 8}, {"rho": 0.05}])
def test_a_chosen_tau_or_rho_treats_a_straggler_as_the_paper_does(monkeypatch, admm):
    helped, plain = with_and_without(monkeypatch, *classification(), loss="logistic", admm=admm)
    assert helped == plain


def test_a_straggler_is_held_but_never_twice_in_a_row_or_alone(monkeypatch):
    seen, hold = [], NewtonPacer.hold

    def recording(pacer, answered, stragglers):
        seen.append((hold(pacer, answered, stragglers), set(answered)))
        return seen[-1][0]

    monkeypatch.setattr(NewtonPacer, "hold", recording)
    fit(*classification(), 4, delay=ONE_SLOW, method="admm", loss="logistic", alpha=1e-3, admm={"tol": 1e-9})
    assert sum(held == {0} for held, _ in seen) >= 2
    assert all(held < answered for held, answered in seen)
    assert not any(one & other for (one, _), (other, _) in pairwise(seen))
