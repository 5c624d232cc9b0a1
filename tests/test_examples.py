"""The scripts of scripts/examples/, run under torchrun as their docstrings say."""

import re

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression

from scripts.examples import activations_to_probe
from scripts.examples.linear_probe import embeddings
from tests.agents import run_agents


@pytest.fixture
def run(capfd):
    def printed(name, ranks):
        codes = run_agents([ranks], f"scripts/examples/{name}.py")
        out, err = capfd.readouterr()
        assert codes == [0], err
        return dict(re.findall(r"^(.+): (.+)$", out, re.MULTILINE))

    return printed


def test_the_linear_probe_is_scikit_learns_on_the_embeddings_of_all_ranks(run):
    found = run("linear_probe", 2)

    def pooled(rows, seed):
        parts = [embeddings(rows, seed + rank, torch.device("cpu")) for rank in range(2)]
        return [torch.cat(part).double().numpy() for part in zip(*parts, strict=True)]

    peer = LogisticRegression(C=0.1, tol=1e-7, max_iter=1000).fit(*pooled(1500, 1))
    assert float(found["norm of the weights"]) == pytest.approx(np.linalg.norm(peer.coef_), rel=0.01)
    assert float(found["held-out accuracy"]) == pytest.approx(peer.score(*pooled(500, 1001)), abs=0.005)


def test_the_pruned_network_keeps_what_the_target_needs(run):
    found = run("prune_network", 2)
    assert (found["status"], found["inputs kept"], found["units kept"]) == ("converged", "[0, 1, 2]", "2 of 12")
    assert float(found["held-out squared error"]) < 0.02  # twice the noise


def test_the_areas_of_the_grid_agree_with_a_central_solve(run):
    found = run("power_grid", 3)
    assert found["status"] == "converged"
    assert float(found["largest difference from a central solve"]) < 1e-5
    assert float(found["largest error"]) < 0.01  # the flat start is off by 0.06 or more


def test_the_probe_on_stored_activations_works_inside_its_network(capfd):
    activations_to_probe.main()
    assert float(capfd.readouterr().out.rpartition("accuracy on new inputs: ")[2]) > 0.95
