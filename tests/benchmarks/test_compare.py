"""Which fits a comparison makes and what it concludes, with solvers whose times and errors are scripted."""

import math
import sys
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np
import pytest

from benchmarks import compare, runner
from benchmarks.exchange import write_problem
from benchmarks.problems import Problem
from benchmarks.runner import Host, Runner, Trial
from benchmarks.solvers import SOLVERS

LASSO = Problem("lasso", np.eye(3), np.arange(3.0), "squared", 0.1)


@dataclass
class Scripted:
    """Stands for both a host and its runner. The optimum is 1, and a fit's error is bias + slope × its tolerance."""

    name: str
    seconds: float
    bias: float = 0.0
    slope: float = 0.009
    least_objective: float = math.inf
    spent: list[float] = field(default_factory=list)
    problem = LASSO

    @property
    def solver(self):
        return SOLVERS[self.name]

    def fit(self, tol, setting, limit):
        seconds = self.seconds if tol else 2 * self.seconds
        self.spent.append(min(seconds, limit))
        if seconds > limit:
            return Trial()
        objective = 1 + self.bias + self.slope * (tol or 1e-6)
        self.least_objective = min(self.least_objective, objective)
        return Trial(seconds, objective)

    def close(self):
        pass


@pytest.fixture
def race(monkeypatch):
    monkeypatch.setattr(compare, "Runner", lambda host, *_: host)

    def race(*entrants, optimum=None, cutoff=True):
        hosts = {name: Scripted(name, math.inf) for name in SOLVERS} | {each.name: each for each in entrants}
        method = compare.Method(repeats=2, limit=120, retune=False, cutoff=cutoff)
        return compare.compare(LASSO, [each.solver for each in entrants], hosts, method, optimum, {})

    return race


def test_a_hopeless_peer_costs_little_more_than_one_fit_of_the_fastest(race):
    slow = Scripted("skglm", 100)
    found = race(Scripted("ours", 1), Scripted("adelie", 10), Scripted("glum", 4), slow)
    assert (found.fastest_peer(), found.ratio(), found.default_ratio()) == ("glum", 0.25, 2)
    assert found.timings["glum"].tol == pytest.approx(1e-4)
    assert found.timings["skglm"].ran_out_of_time and sum(slow.spent) == compare.CUTOFF * 4


def test_without_the_cutoff_every_peer_gets_its_time(race):
    found = race(Scripted("adelie", 4), Scripted("skglm", 100), cutoff=False)
    assert found.timings["skglm"].median == 100


def test_ours_is_not_cut_short_and_does_not_set_its_own_optimum(race):
    assert race(Scripted("ours", 50), Scripted("adelie", 1)).ratio() == 50
    assert race(Scripted("ours", 1, bias=1e-5), Scripted("adelie", 1)).ratio() is None


def test_a_lower_objective_voids_the_times_that_then_miss_and_the_cutoff_that_they_set(race):
    entrants = Scripted("adelie", 1, bias=1e-5), Scripted("glum", 1.4), Scripted("skglm", 1.2, slope=0)
    found = race(*entrants, optimum=1 + 1e-5)
    assert found.optimum == 1
    assert [found.timings[each.name].median for each in entrants] == [math.inf, 1.4, 1.2]


def test_a_real_fit_that_is_cut_short_leaves_its_solver_usable(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "PEERS_PYTHON", sys.executable)
    write_problem(LASSO, tmp_path)
    with closing(Host(SOLVERS["scikit-learn"], tmp_path / "log")) as host:
        fits = Runner(host, LASSO, tmp_path)
        assert fits.fit(1e-8, {}, limit=1e-5) == Trial()
        assert "precompute" in fits.fit(1e-8, {"precompute": "?"}, limit=60).failure
        # The coefficients are (−0.7, 0, 0.7), which leaves residuals of (−0.3, 0, 0.3).
        assert fits.fit(1e-8, {}, limit=60).objective == pytest.approx(0.18 / 6 + 0.14)
