import math

import numpy as np
import pytest

from torch_adadmm.oracle.requests import Spectrum, TypicalCurvature
from torch_adadmm.team.timings import Timings


def ask(timings, workers, request=None, now=100.0):
    for worker, its_round in timings.rounds_for(dict.fromkeys(workers, request or Spectrum())).items():
        timings.sent(worker, its_round, now)


def timed(*rounds, resolution=0.015):
    timings = Timings(len(rounds[0]), resolution)
    for seconds in rounds:
        ask(timings, range(len(seconds)))
        for worker in np.argsort(seconds).tolist():
            timings.returned(worker, 100.0 + seconds[worker], seconds[worker] - 0.25)
    return timings


@pytest.mark.parametrize(
    ("rounds", "slow"),
    [
        pytest.param([(5, 1, 1), (5, 1, 1)], {0}, id="slow twice"),
        pytest.param([(5, 1, 1), (500, 100, 100)], {0}, id="in rounds of any length"),
        pytest.param([(1, 1, 1), (50, 1, 1)], set(), id="one pause"),
        pytest.param([(5, 1, 1), (5, 1, 1), (1, 1, 1), (1, 1, 1)], set(), id="recovered"),
        pytest.param([(3, 1, 1)] * 2, set(), id="not slow enough"),
        pytest.param([(0.01, 0.001, 0.001)] * 2, set(), id="too short to notice"),
        pytest.param([(5, 5, 5, 1)] * 2, set(), id="most are slow"),
    ],
)
def test_who_is_slow_for_good(rounds, slow):
    assert timed(*rounds).slow() == slow


def test_jitter_is_seldom_taken_for_a_slow_worker_and_does_not_hide_a_very_slow_one():
    factors = np.random.default_rng(0).lognormal(size=(100, 3, 16))
    assert sum(len(timed(*rounds).slow()) for rounds in factors) <= 5
    factors[:, :, 0] *= 50
    assert sum(0 in timed(*rounds).slow() for rounds in factors) >= 90


def test_a_worker_is_awaited_for_as_long_as_its_pace_predicts_unless_it_is_slow():
    timings = timed(*[(10, 3, 1, 1, 1, 1, 1)] * 2)
    ask(timings, range(7), TypicalCurvature())
    assert timings.deadline([2], 0.5) == math.inf  # nothing is known of this kind
    for worker in range(3, 7):
        timings.returned(worker, 102.0)
    assert [timings.deadline([worker], 0.5) for worker in range(4)] == pytest.approx([-math.inf, 109, 103, -math.inf])
    assert timings.deadline([2], 0.5, since=99.0) == 102 and timings.deadline([1], 0.5, slow=2) == -math.inf
    assert [timings.deadline([1], 0.5, horizon=time) for time in (105, 107)] == pytest.approx([-math.inf, 109])


def test_a_new_process_is_judged_anew_and_the_link_is_timed_apart_from_the_work():
    timings = timed((5, 1, 1), (5, 1, 1))
    assert (timings.latency(), timings.computing(Spectrum), timings.computing(int)) == (0.25, 0.75, None)
    timings.forget(0)
    assert not timings.slow()
