from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression

from tests.fitting import fit, settings_for, split
from torch_adadmm.problems.linear.supervised import Supervised
from torch_adadmm.problems.train import holding, train_on_rows

RIDGE = {"alpha": 0.05, "l1_ratio": 0.0, "admm": {"tol": 1e-10}}


def labelled(classes, rows=90, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 4))
    return x + 1, (x @ rng.normal(size=(4, classes)) + rng.gumbel(size=(rows, classes))).argmax(1).astype(float)


def scores(model, x):
    t = x @ model.coef.T + model.intercept
    return np.column_stack([0 * t, t]) if t.ndim == 1 else t


@pytest.mark.parametrize(
    ("loss", "classes", "absent", "class_weight", "container"),
    [
        ("logistic", 4, 0, (), np.asarray),
        ("logistic", 4, 3, "balanced", sparse.csr_array),
        ("squared_hinge", 4, 0, "balanced", np.asarray),
    ],
)
def test_a_class_without_weight_is_as_if_its_rows_were_not_there(loss, classes, absent, class_weight, container):
    x, y = labelled(classes)
    kept, options = y != absent, RIDGE | {"loss": loss, "class_weight": class_weight}
    result = fit(container(x), y, weights=1.0 * kept, **options)
    without = fit(x[kept], y[kept] - (y[kept] > absent), **options)
    assert result.report.status == "converged" and result.report.objective == pytest.approx(without.report.objective)
    assert np.delete(scores(result.model, x), absent, 1) == pytest.approx(scores(without.model, x), abs=1e-4)
    assert not result.model.coef[absent].any() and np.isfinite(result.model.intercept).all()
    assert absent not in scores(result.model, 1e4 * np.vstack([x, -x])).argmax(1)


def test_two_classes_that_are_left_of_three_keep_the_softmax_as_in_scikit_learn():
    x, y = labelled(3)
    result = fit(x, y, loss="logistic", class_weight=(1, 0, 2), **RIDGE)
    weights = np.array([1.0, 0, 2])[y.astype(int)]
    peer = LogisticRegression(C=1 / (0.05 * weights.sum()), tol=1e-12, max_iter=1000).fit(x, y, weights)
    assert result.report.status == "converged"
    assert softmax(scores(result.model, x), 1) == pytest.approx(peer.predict_proba(x), abs=1e-4)


@pytest.mark.parametrize(("classes", "present"), [(2, [0]), (3, [0, 2]), (3, [1])])
def test_without_an_intercept_the_absent_classes_are_fitted_too(classes, present):
    x, y = labelled(classes)
    weights = 1.0 * np.isin(y, present)
    model = fit(x, y, weights=weights, loss="logistic", fit_intercept=False, **RIDGE).model
    peer = LogisticRegression(C=1 / (0.05 * weights.sum()), fit_intercept=False, tol=1e-10).fit(x, y, weights)
    assert softmax(scores(model, x), 1) == pytest.approx(peer.predict_proba(x), abs=1e-4)


@pytest.mark.parametrize("alpha", [None, "cv"])
@pytest.mark.parametrize(("loss", "classes", "only"), [("logistic", 2, 0), ("logistic", 3, 1), ("hinge", 3, 2)])
def test_one_class_alone_is_always_predicted_with_a_warning(loss, classes, only, alpha, caplog):
    x, y = labelled(classes)
    result = fit(x, y, weights=1.0 * (y == only), loss=loss, alpha=alpha, path_length=3)
    assert (scores(result.model, x).argmax(1) == only).all() and not result.model.coef.any()
    assert result.report.status == "converged" and caplog.text.count(f"Only the class {only} has any weight") == 1


def test_a_fold_that_trains_on_one_class_gives_the_constant_model(caplog):
    x, y = labelled(2)
    settings = settings_for(1, loss="logistic")
    with holding([replace(split(x, y, 1)[0], training=y[None])], settings) as cluster:
        path = Supervised(cluster, settings, (0, 1), fold=0, path=True).path([1.0, 0.1])
    assert all((scores(point.fit(), x).argmax(1) == 1).all() for point in path) and not caplog.text


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge"])
def test_a_held_out_row_of_an_unseen_class_is_a_miss_and_has_no_loss(loss):
    x, y = labelled(3)
    y[0], training = 3, 1.0 * (np.arange(len(y)) % 3 != np.arange(3)[:, None])
    settings = settings_for(1, loss=loss, **RIDGE | {"alpha": "cv", "folds": 3, "path_length": 3})
    selection = train_on_rows([replace(split(x, y, 1)[0], training=training)], settings).selection
    train, test = training[0] > 0, (training[0] == 0) & (y < 3)
    for alpha, found in zip(selection.alphas, selection.losses[0], strict=True):
        t = scores(fit(x[train], y[train], 1, loss=loss, **RIDGE | {"alpha": alpha}).model, x[test])
        own = y[test, None] == np.arange(3)
        losses = -np.log(softmax(t, 1)[own]) if loss == "logistic" else ((1 - t * (2 * own - 1)).clip(0) ** 2).sum(1)
        assert found == pytest.approx(losses.mean(), rel=1e-4)
    assert selection.scores["rows"] == len(y)


def test_a_fold_of_one_class_has_no_say(caplog):
    x, y = labelled(2)[0], np.eye(90)[0]
    selection = fit(x, y, loss="logistic", alpha="cv", folds=3, path_length=3, path_ratio=0.1).selection
    assert selection.losses.shape == (2, 3) and ((selection.losses > 0) & (selection.losses < 1)).all()
    assert "1 of the 3 folds say nothing" in caplog.text
