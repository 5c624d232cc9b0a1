"""A long fit in Python: its bar, its time limit and Ctrl-C. And its model as a layer."""

import signal

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from tests.problems.test_many_targets import labels, responses
from torch_adadmm import LinearSVC, LogisticRegression, Ridge, SparseClassifier, SparsePCA
from torch_adadmm.run.driver import Driver

X, FLAGS = labels()
CLASSES = FLAGS[:, :2].sum(1)
LONG = [
    (LogisticRegression(tol=1e-12), FLAGS[:, 0]),
    (LinearSVC(tol=1e-12), CLASSES),
    (SparseClassifier(tol=1e-12), FLAGS),
    (SparseClassifier(alpha="cv", path_length=4, folds=2), CLASSES),
]


@pytest.mark.parametrize(("model", "y"), LONG)
def test_after_ctrl_c_the_estimator_holds_its_best_model(model, y, monkeypatch):
    updated, model = Driver.updated, clone(model)
    whole = np.max(clone(model).fit(X, y).n_iter_)

    def press(driver):
        updated(driver)
        if driver.iteration == 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Driver, "updated", press)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    assert np.max(model.n_iter_) < whole and model.predict(X).shape == y.shape
    assert model.coef_.any() or model.get_params().get("alpha") == "cv"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(("model", "y"), LONG)
def test_a_time_limit_gives_a_model_and_a_warning(model, y):
    with pytest.warns(ConvergenceWarning, match="^time_limit=1e-09 came first"):
        assert clone(model).set_params(time_limit=1e-9).fit(X, y).predict(X).shape == y.shape


def test_only_verbose_shows_a_bar(capsys):
    model = LogisticRegression().fit(X, CLASSES)
    assert not capsys.readouterr().err
    model.set_params(verbose=1).fit(X, CLASSES)
    assert f"LogisticRegression: iteration {model.n_iter_[0]} [" in (bar := capsys.readouterr().err) and "gap" in bar


@pytest.mark.parametrize(
    ("model", "y", "method"),
    [
        (Ridge(), responses()[1], "predict"),
        (Ridge(), responses()[1][:, 0], "predict"),
        (LogisticRegression(), CLASSES, "decision_function"),
        (SparsePCA(2), None, "transform"),
    ],
)
def test_a_module_has_the_same_scores_and_draws_no_random_numbers(model, y, method):
    expected, state = getattr(model.fit(X, y), method)(X).reshape(len(X), -1), torch.get_rng_state()
    layer = model.to_module(dtype=torch.float64)
    np.testing.assert_allclose(layer(torch.tensor(X)).detach(), expected, atol=1e-10)
    assert type(layer) is torch.nn.Linear and model.to_module().weight.dtype == torch.float32
    assert torch.equal(state, torch.get_rng_state())
