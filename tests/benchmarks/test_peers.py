"""The parts of the peer benchmark that need no peers."""

import math

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import Lasso

from benchmarks import report
from benchmarks.exchange import read_problem, write_problem
from benchmarks.ladder import TIGHTEST, boundary, nearest_rung
from benchmarks.problems import load
from benchmarks.results import Comparison, read_comparisons, write_comparisons
from benchmarks.runner import Trial
from benchmarks.timing import Stopwatch, Timing


def pretend_fit(tol, setting, limit):
    """Needs a tolerance of 1e-4, and takes longer the tighter that is."""
    seconds = setting["slowness"] * (1 + nearest_rung(tol))
    return Trial(seconds, 1 + 0.009 * tol) if seconds <= limit else Trial()


def test_the_search_finds_the_loosest_rung_from_any_guess():
    for answer in range(TIGHTEST + 2):
        for guess in range(TIGHTEST + 1):
            assert boundary(lambda rung, answer=answer: 1e-3 if rung < answer else 0, guess) == answer


@pytest.mark.parametrize("scale", [0.01, 1])
def test_a_peer_is_timed_at_its_quickest_setting(scale):
    settings = [{"slowness": scale * slowness} for slowness in (math.inf, 3, 2, 5)]
    timing = Stopwatch(pretend_fit, optimum=1, limit=120).measure(settings, guess=0.1, repeats=3)
    assert timing == Timing({"slowness": 2 * scale}, 1e-4, [18 * scale] * 3, pytest.approx(9e-7))


def test_a_peer_that_is_too_slow_is_reported_as_such():
    timing = Stopwatch(pretend_fit, optimum=1, limit=120).measure([{"slowness": 20}], guess=1, repeats=3)
    assert (timing.seconds, timing.note) == ([], "not there in 120 s")


def test_a_repeat_that_misses_tightens_the_tolerance():
    errors = iter([0, 1e-5, 0, 1e-5, 0, 0])
    stopwatch = Stopwatch(lambda *_: Trial(1, 1 + next(errors)), optimum=1, limit=120)
    timing = stopwatch.measure([{}], guess=1e-4, repeats=2)
    assert (nearest_rung(timing.tol), timing.seconds) == (9, [1, 1])


def test_a_file_becomes_the_lasso_that_scikit_learn_solves(tmp_path):
    rng = np.random.default_rng(0)
    dump_svmlight_file(rng.standard_normal((40, 5)), 3 + rng.standard_normal(40), str(tmp_path / "data"))
    write_problem(load("data", tmp_path), tmp_path)
    problem = read_problem(tmp_path)

    def fit(share):
        return Lasso(alpha=share * problem.alpha, tol=1e-12).fit(problem.x, problem.y)

    assert fit(99).coef_.any() and not fit(101).coef_.any()
    half, exact, double = (problem.objective(model.coef_, model.intercept_) for model in map(fit, (0.5, 1, 2)))
    assert exact < min(half, double)


def test_saved_results_set_ours_against_the_fastest_single_machine_peer(tmp_path):
    seconds = {"ours": [1, 2, 9], "adelie": [8], "glum": [4], "spark": [3]}
    timings = {name: Timing({}, 1e-4, times, 1e-7) for name, times in seconds.items()}
    timings["skglm"] = Timing({}, 1e-4, note="not there in 120 s")
    write_comparisons([Comparison("a9a", "", 0.3, timings)], tmp_path / "results.json")
    comparisons = read_comparisons(tmp_path / "results.json")
    assert "| a9a | 2 | 8 | 4 | not there in 120 s | 3 | glum | 0.50 |" in report.tables(comparisons)
    report.plot(comparisons, tmp_path / "results.png")


def test_the_summary_has_the_default_tolerance_and_names_what_its_mean_leaves_out(tmp_path):
    def comparison(name, ours):
        timings = {"ours": Timing({}, 1e-3, ours, 1e-7), "glum": Timing({}, 1e-4, [8], 1e-7)}
        return Comparison(name, "", 0.3, timings, default=Timing({}, 0, [3], 2e-9))

    write_comparisons([comparison("a", [2]), comparison("b", [8]), comparison("c", [])], tmp_path / "results.json")
    tables = report.tables(read_comparisons(tmp_path / "results.json"))
    assert "| a | 2 | glum | 8 | 0.25 | 3 | 2.0e-09 | 1.50 |" in tables
    assert "fastest peer: 0.50, over 2 of 3 problems. Left out, for want of a time on one side: c." in tables
