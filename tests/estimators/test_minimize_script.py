"""`minimize` in a script under torchrun. The ranks run once, for all the tests."""

import re

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso

from tests.agents import run_agents
from tests.estimators.minimize_ranks import ALPHA, RANKS, X, Y, network
from torch_adadmm import InputError, minimize


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("ranks")
    assert run_agents([RANKS], "-m", "tests.estimators.minimize_ranks", str(path)) == [0]
    return path


def outcomes(folder, case):
    return [torch.load(folder / f"{rank}.pt")[case] for rank in range(RANKS)]


def test_every_rank_ends_with_rank_0s_module_at_the_optimum(folder):
    (solution, state), *others = outcomes(folder, "trained")
    peer = Lasso(alpha=ALPHA, tol=1e-12).fit(network(0)[:2](X), Y)
    assert solution["status"] == "converged"
    np.testing.assert_allclose([*state["2.weight"][0], *state["2.bias"]], [*peer.coef_, peer.intercept_], atol=1e-4)
    for other, other_state in others:
        assert other["x"].equal(solution["x"]) and other | {"x": None} == solution | {"x": None}
        torch.testing.assert_close(other_state, state, rtol=0, atol=0)


def test_rank_0s_start_counts(folder):
    assert [float(solution["x"]) for solution in outcomes(folder, "two wells")] == pytest.approx([1] * RANKS, abs=1e-3)


def test_only_rank_0_logs(folder):
    assert [path.relative_to(folder).parts[0] for path in folder.rglob("events.*")] == ["logs_0"]


def test_an_exception_on_one_rank_reaches_all_and_changes_no_module(folder):
    for rank, (message, state) in enumerate(outcomes(folder, "failing")):
        assert re.search("Rank 1 raised.*ZeroDivisionError", message, re.DOTALL)
        torch.testing.assert_close(state, network(rank).state_dict(), rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        ("another shape", r"rank 2 has a tensor of shape \(3,\).*rank 0 has a tensor of shape \(2,\)"),
        ("another module", 'rank 1 has nothing more, where that on rank 0 has "bias"'),
        ("another choice", r'rank 2 has "2.weight" \(trained\).*in prox_on'),
        ("another tol", "rank 1 has tol=0.001"),
        ("two functions", "On rank 1: functions has 2 entries"),
        ("no number", "On rank 2: Each function must return one number"),
    ],
)
def test_bad_input_on_one_rank_is_refused_on_all(folder, case, reason):
    for message in outcomes(folder, case):
        assert re.search(reason, message)


def test_without_torchrun_it_says_how_to_start():
    with pytest.raises(InputError, match="torchrun --standalone"):
        minimize(torch.sum, torch.zeros(2), transport="torchrun")
