"""Algorithm 3: who arrives at each iteration."""

import numpy as np
import pytest

from torch_adadmm.experiments import EXPERIMENTS
from torch_adadmm.run.observer import Observer

SLOW_RUN = "experiment=paper_lasso workers=4 data.features=2 admm.rho=1e7"


class Arrivals(Observer):
    def __init__(self):
        self.rows, self._now = [], np.zeros(4, bool)

    def arrived(self, worker, seconds, busy_seconds):
        self._now[worker] = True

    def stepped(self, progress):
        self.rows.append(self._now)
        self._now = np.zeros(4, bool)


def arrivals(run, line):
    """Without the first update, before which every worker also reports its start."""
    return np.array(run(f"{SLOW_RUN} {line}", Arrivals())[1].rows[1:])


def test_the_probabilities_are_the_papers():
    assert EXPERIMENTS["paper_lasso"](1, 0).arrival_probabilities(16) == (0.1,) * 8 + (0.3,) * 4 + (0.8,) * 4
    assert EXPERIMENTS["paper_sparse_pca"](1, 0).arrival_probabilities(32) == (0.1,) * 16 + (0.8,) * 16


def test_each_worker_arrives_with_its_probability_given_that_someone_does(run):
    odds = np.array([0.1, 0.1, 0.3, 0.8])
    rates = arrivals(run, "admm.tau=1000 admm.max_iter=1500").mean(0)
    np.testing.assert_allclose(rates, odds / (1 - np.prod(1 - odds)), atol=0.035)


@pytest.mark.parametrize("tau", [1, 2, 5])
def test_a_worker_arrives_for_certain_at_the_delay_bound(run, tau):
    rows = arrivals(run, f"admm.tau={tau} admm.max_iter=60 delay.arrival_probabilities=[1e-9,0.3,0.3,1]")
    gaps = [np.diff(np.flatnonzero(column)) for column in rows.T]
    assert set(gaps[0]) == {tau} and set(gaps[3]) == {1}
    assert max(map(max, gaps)) == tau


def test_the_seed_decides_the_draws(run):
    first, again, other = (arrivals(run, f"admm.max_iter=20 seed={seed}").tolist() for seed in (1, 1, 2))
    assert first == again != other
