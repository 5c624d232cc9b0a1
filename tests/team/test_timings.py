import pytest

from torch_adadmm.team.timings import Timings


def timed(*rounds, kind=int):
    timings = Timings()
    for seconds in rounds:
        for worker, taken in enumerate(seconds):
            timings.sent(worker, kind, 100.0)
            timings.returned(worker, 100.0 + taken)
    return timings


@pytest.mark.parametrize(
    ("rounds", "stragglers"),
    [
        pytest.param([(5, 1, 1), (5, 1, 1)], {0}, id="slow twice"),
        pytest.param([(1, 1, 1), (50, 1, 1)], set(), id="one pause"),
        pytest.param([(5, 1, 1), (5, 1, 1), (1, 1, 1)], set(), id="recovered"),
        pytest.param([(3, 1, 1)] * 2, set(), id="not slow enough"),
        pytest.param([(0.01, 0.001, 0.001)] * 2, set(), id="too short to notice"),
        pytest.param([(5, 5, 5, 1)] * 2, set(), id="most are slow"),
    ],
)
def test_who_straggles(rounds, stragglers):
    assert timed(*rounds).stragglers(int) == stragglers


def test_each_kind_of_request_and_each_process_is_timed_apart():
    timings = timed((3, 1, 1), (3, 1, 1))
    assert timings.stragglers(int, factor=1.5) == {0} and not timings.stragglers(str, factor=1.5)
    timings.forget(0)
    assert not timings.stragglers(int, factor=1.5)
