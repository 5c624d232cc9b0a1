"""The estimators in a script under torchrun. One launch serves many tests."""

import json

import numpy as np
import pytest
from sklearn import linear_model

from tests.agents import run_agents
from tests.estimators.script_ranks import FAULTS, FITS, X, Y, findings, fit_rows, sorted_rows, tight
from tests.reference import FOLDER, optimum
from torch_adadmm import InputError, Lasso


def launch(folder, nodes, part):
    codes = run_agents(nodes, "-m", "tests.estimators.script_ranks", part, str(folder))
    return codes, [json.loads((folder / f"{rank}.json").read_text()) for rank in range(3)]


def check_fit(name, found):
    model, arguments, _ = FITS[name]
    assert found[0] == found[1] == found[2], name
    for key, expected in findings(fit_rows(tight(model), arguments)).items():
        if key in ("classes_", "feature_names_in_"):
            assert repr(found[0][key]) == repr(expected), name
        else:
            np.testing.assert_allclose(found[0][key], expected, rtol=1e-4, atol=1e-4, err_msg=f"{name}: {key}")


def check_group(ranks):
    x, y, alpha = sorted_rows()

    def objective(coef, intercept):
        return np.logaddexp(0, -y * (x @ np.ravel(coef) + intercept)).mean() + alpha * np.abs(coef).sum()

    if (FOLDER / "a9a").exists():
        best = optimum("a9a/logistic")["objective"]
    else:
        peer = linear_model.LogisticRegression(C=1 / (alpha * len(y)), l1_ratio=1, solver="saga", tol=1e-10)
        peer.set_params(max_iter=10**5).fit(x, y)
        best = objective(peer.coef_, peer.intercept_)
    assert ranks[0]["group"] == ranks[1]["group"] == ranks[2]["group"] and ranks[0]["group"]["total"] == 6
    for model in ranks[0]["group"]["models"]:
        assert objective(model["coef_"], model["intercept_"]) == pytest.approx(best, rel=1e-7)


def test_three_ranks_on_one_node(tmp_path):
    codes, ranks = launch(tmp_path, [3], "on_one_node")
    assert codes == [0]
    for name in FITS:
        check_fit(name, [rank["fits"][name] for rank in ranks])
    for name, (*_, start) in FAULTS.items():
        (message,) = {rank["faults"][name] for rank in ranks}
        assert message.startswith(start), name
    for rank in ranks:
        for model in (rank["mixed"], *rank["nccl"]["models"]):
            assert model["coef_"] == pytest.approx(linear_model.Lasso(2, tol=1e-12).fit(X, Y).coef_, abs=1e-4)
        assert rank["left"] == [0, False, 3]  # the main thread, and two that keep the links
    assert [rank["nccl"]["groups"] for rank in ranks] == [2, 1, 1]
    assert len(list((tmp_path / "board").rglob("events.*"))) == 1
    check_group(ranks)


def test_two_nodes_and_then_the_death_of_one(tmp_path):
    codes, ranks = launch(tmp_path, [2, 1], "on_two_nodes")
    check_group(ranks)
    assert codes == [1, 1]
    assert ranks[0]["death"] == ranks[1]["death"]
    assert ranks[0]["death"].startswith("RunError: Rank 2 was lost: it closed its connection")


def test_without_torchrun_it_says_how_to_start():
    with pytest.raises(InputError, match="torchrun --standalone"):
        Lasso(transport="torchrun").fit(X, Y)
