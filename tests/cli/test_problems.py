import csv

import numpy as np
import pytest

from torch_adadmm.outputs.model import read_model
from torch_adadmm.outputs.record import read_record


@pytest.mark.parametrize(
    ("line", "loss"),
    [
        ("problem=svm problem.standardize=true", "squared_hinge"),
        ("problem=svm problem.loss=hinge problem.standardize=true", "hinge"),
        ("problem=poisson", "poisson"),
        ("problem=huber problem.huber_delta=30", "huber"),
        ("problem=group_lasso problem.groups=[0,0,1,1,2,2,2,2,2,2]", "squared"),
        ("data.path=line.csv problem.lower=-inf problem.upper=1 problem.penalty_factors=2", "squared"),
        ("data.path=line.csv admm.rho=1 workers=auto delay.arrival_probabilities=[1,0.5]", "squared"),
    ],
)
def test_each_problem_is_solved(adadmm, here, monkeypatch, line, loss):
    monkeypatch.setattr("torch_adadmm.transport.devices.default_workers", lambda *_: 2)
    code, _, err = adadmm(f"{line} output_dir=run")
    assert (code, read_record(here / "run" / "result.json").status) == (0, "converged"), err
    assert read_model(here / "run" / "model.npz").loss == loss


def test_sparse_pca_uses_every_column_and_lists_each_component(adadmm, here):
    (here / "cross.csv").write_text("a,b\n1,0\n-1,0\n0,3\n0,-3\n")
    code, _, err = adadmm("problem=sparse_pca problem.components=2 data.path=cross.csv output_dir=run")
    assert code == 0, err
    np.testing.assert_allclose(read_model(here / "run" / "model.npz").coef, [[0, 1], [1, 0]], atol=1e-6)
    header, *rows = csv.reader((here / "run" / "coefficients.csv").read_text().splitlines())
    assert header == ["component", "feature", "coefficient"]
    assert [row[:2] for row in rows] == [["0", "b"], ["1", "a"]]


@pytest.mark.parametrize(("weights", "odds"), [("[]", 3), ("balanced", 1), ("[6,1]", 0.5)])
def test_class_weights_set_the_odds_of_an_empty_model(adadmm, here, weights, odds):
    (here / "empty.csv").write_text("x,y\n0,1\n0,1\n0,1\n0,0\n")
    code, _, err = adadmm(f"problem=logistic data.path=empty.csv problem.class_weight={weights} output_dir=run")
    assert code == 0, err
    assert np.exp(read_model(here / "run" / "model.npz").intercept) == pytest.approx(odds)
