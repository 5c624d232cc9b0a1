"""A loss declares its link, and prediction learns it from the saved model alone."""

import pickle

import numpy as np
import pytest
from scipy.special import expit

from torch_adadmm import load_model
from torch_adadmm.cli import predict, train
from torch_adadmm.losses import LOSSES


@pytest.mark.parametrize(
    ("parent", "link", "inverse"),
    [("poisson", "log", np.exp), ("squared", "logit", expit), ("logistic", "logit", expit)],
)
def test_a_new_loss_gets_its_link_through_a_saved_model(tmp_path, monkeypatch, parent, link, inverse):
    monkeypatch.chdir(tmp_path)
    x = np.random.default_rng(0).normal(size=(40, 2))
    np.savetxt("rows.csv", np.column_stack([x, x[:, 0] > np.sin(range(40))]), delimiter=",")
    with monkeypatch.context() as patch:
        patch.setitem(LOSSES, "novel", type("Novel", (LOSSES[parent],), {"link": link}))
        words = "problem.loss=novel data.path=rows.csv transport=simulated workers=2 output_dir=run"
        assert train.main(words.split()) == 0

    loaded = load_model("run")
    expected = inverse(x @ loaded.coef_ + loaded.intercept_)
    for model in (loaded, pickle.loads(pickle.dumps(loaded))):
        found = model.predict(x) if model.classes_ is None else model.predict_proba(x)[:, 1]
        assert found == pytest.approx(expected)
    assert predict.main(["run", "rows.csv", "--output", "out.csv"]) == 0
    assert np.loadtxt("out.csv", delimiter=",", skiprows=1, ndmin=2)[:, -1] == pytest.approx(expected)
