"""Many targets in one fit, by the stack of Newton's method, against scikit-learn and against each target alone."""

import numpy as np
import pytest
from scipy import sparse
from sklearn import linear_model
from sklearn.base import clone
from sklearn.model_selection import KFold, PredefinedSplit

from tests.fitting import fit, lose_worker_at
from torch_adadmm import ElasticNet, InputError, Lasso, Ridge, SparseClassifier, SparseRegressor
from torch_adadmm.linalg import kernels
from torch_adadmm.oracle.targets import EvaluateEach
from torch_adadmm.problems.linear import stack


def responses(rows=90, columns=12, targets=5, seed=0):
    """Correlated columns off the origin, one of them constant, and targets of very different sizes."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1)) + 3 * rng.normal(size=columns)
    x[:, 1] = 2
    y = x @ (rng.normal(size=(columns, targets)) * (rng.random((columns, targets)) < 0.4))
    return x, (y + rng.normal(size=y.shape)) * np.geomspace(0.1, 30, targets) + 100


def labels(**sizes):
    x, y = responses(**sizes)
    return x, (y > np.quantile(y, np.linspace(0.5, 0.9, y.shape[1]), axis=0).diagonal()) * 1


@pytest.mark.parametrize("shape", [(90, 12), (20, 60)])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        (Ridge, {"alpha": 3.0}),
        (Ridge, {"alpha": np.arange(1.0, 6), "fit_intercept": False}),
        (Lasso, {"alpha": 0.1}),
        (Lasso, {"alpha": 0.1, "positive": True}),
        (ElasticNet, {"alpha": 0.2, "l1_ratio": 0.3}),
    ],
)
def test_least_squares_is_scikit_learns_in_a_few_shared_rounds(kind, keys, container, shape):
    x, y = responses(*shape)
    weights = np.random.default_rng(1).integers(0, 3, len(x))
    model = kind(**keys, tol=1e-9, workers=2).fit(container(x), y, weights)
    peer = getattr(linear_model, kind.__name__)(**keys, tol=1e-13, max_iter=10**6).fit(x, y, weights)
    np.testing.assert_allclose(model.predict(x)[weights > 0], peer.predict(x)[weights > 0], atol=2e-3)
    assert model.dual_gap_.shape == (5,) and model.dual_gap_.max() <= 1e-9 and model.n_iter_.max() <= 3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("keys", [{"l1_ratio": 0.0}, {}, {"l1_ratio": 0.5, "lower": -0.2, "upper": 0.3}])
def test_no_targets_gap_is_below_its_true_excess(keys, seed):
    x, y = labels(seed=seed)
    model = SparseClassifier(alpha=0.01, tol=0.03, **keys).fit(x.astype(np.float32), y)
    for k, column in enumerate(y.T):
        best = clone(model).set_params(tol=1e-10).fit(x.astype(np.float32), column).objective_
        assert -1e-9 < model.objective_[k] / best - 1 <= model.dual_gap_[k] <= 0.03


@pytest.mark.parametrize(
    "model",
    [
        SparseRegressor(),
        SparseRegressor("poisson", standardize=True, l1_ratio=0.5),
        SparseRegressor("huber", alpha=0.1),
        SparseRegressor(alpha=0.0),
        SparseRegressor(alpha=0.1, penalty="mcp"),
        SparseRegressor(alpha=0.1, method="admm"),
        SparseRegressor(nonzeros=3),
        SparseRegressor(alpha="cv", folds=KFold(3), path_length=6, cv_rule="one_se"),
        SparseRegressor(alpha="cv", folds=KFold(3), path_length=6, l1_ratio=0.0, path_ratio=0.1, path_extend=True),
        SparseRegressor("huber", alpha="cv", folds=KFold(2), path_length=2, path_ratio=0.1),
        SparseClassifier(),
        SparseClassifier("squared_hinge", alpha=0.05, fit_intercept=False),
        SparseClassifier("hinge", alpha=0.05, l1_ratio=0.0),
        SparseClassifier(alpha=0.02, class_weight="balanced"),
        SparseClassifier(alpha="cv", folds=KFold(3), path_length=4, path_ratio=0.05),
    ],
    ids=repr,
)
def test_each_target_has_the_model_that_it_would_have_alone(model):
    x, y = (labels if isinstance(model, SparseClassifier) else responses)(targets=3)
    y = np.abs(y - 100).round() if model.loss == "poisson" else y
    together = clone(model).set_params(tol=1e-9, workers=2).fit(x, y)
    for k, column in enumerate(y.T):
        alone = clone(together).fit(x, column)
        assert together.alpha_[k] == pytest.approx(alone.alpha_, rel=2e-3)
        assert together.objective_[k] == pytest.approx(alone.objective_, rel=2e-3 if model.nonzeros else 1e-7)


@pytest.mark.parametrize("form", ["gram", "diagonal", "twin"])
def test_every_form_of_the_shared_curvature_gives_the_optimum(form, monkeypatch):
    monkeypatch.setattr(stack, "_metric", lambda *_: form.replace("twin", "gram"))
    if form == "twin":
        monkeypatch.setattr(kernels, "LIBRARY", None)
    x, y = responses()
    for ours, peer in (
        (SparseRegressor(alpha=0.3, l1_ratio=0.5), linear_model.ElasticNet),
        (SparseRegressor(alpha=0.9, l1_ratio=0.8, penalty="multi_task"), linear_model.MultiTaskElasticNet),
    ):
        expected = peer(ours.alpha, l1_ratio=ours.l1_ratio, tol=1e-13, max_iter=10**6).fit(x, y).coef_
        np.testing.assert_allclose(ours.set_params(tol=1e-10).fit(x, y).coef_, expected, atol=2e-3)


def test_multi_task_keeps_a_feature_for_all_labels_or_classes_or_none():
    x, y = labels()
    for target in (y, y[:, :3].sum(1)):
        model = SparseClassifier(penalty="multi_task", alpha=0.08, tol=1e-9).fit(x, target)
        wanted = target if target.ndim > 1 else np.eye(4)[target]
        slopes, norms = (model.predict_proba(x) - wanted).T @ x / len(x), np.linalg.norm(model.coef_, axis=0)
        used = norms > 0
        assert 0 < used.sum() < 11 and model.coef_[:, used].all()
        np.testing.assert_allclose(slopes[:, used], -0.08 * model.coef_[:, used] / norms[used], atol=1e-4)
        assert np.linalg.norm(slopes[:, ~used], axis=0).max() <= 0.08
    with pytest.raises(InputError, match="does not go with the hinge loss"):
        SparseClassifier("hinge", penalty="multi_task").fit(x, y)


def test_constant_and_perfectly_fitted_targets_and_labels_that_never_occur():
    x, y = responses()
    y[:, 0], y[:, 1] = 7, 3 * x[:, 0]
    ridge = Ridge(1e-9).fit(x, y)
    assert not ridge.coef_[0].any() and ridge.coef_[1, 0] == pytest.approx(3) and ridge.dual_gap_.max() <= 1e-10
    flags = np.c_[labels()[1][:, :2], np.zeros(90), np.ones(90)]
    model = SparseClassifier(alpha="cv", path_length=3, path_ratio=0.1).fit(x, sparse.csr_array(flags))
    assert (model.predict(x)[:, 2:] == [0, 1]).all() and model.classes_.tolist() == [0, 1, 2, 3]
    with pytest.raises(InputError, match="0 and 1 for each label, but this one holds 2"):
        model.fit(x, 2 * flags)


def test_a_warm_start_at_the_answer_takes_no_step():
    model = SparseClassifier(alpha=0.01, warm_start=True).fit(*labels())
    assert model.n_iter_.min() > 3 and model.fit(*labels()).n_iter_.max() == 0


def test_a_worker_that_is_lost_in_a_shared_round_is_replaced(monkeypatch):
    (x, y), options = labels(), {"loss": "logistic", "alpha": 0.05, "admm": {"tol": 1e-3}, "replicas": 1}
    expected = fit(x, y, **options)
    lost = lose_worker_at(monkeypatch, EvaluateEach)
    np.testing.assert_allclose(fit(x, y, **options).model.coef, expected.model.coef)
    assert len(lost) > 3


@pytest.mark.parametrize("most", [0, 1, 4, 7])
def test_nonzeros_finds_the_knot_of_the_lasso_path(most):
    x, y = responses(targets=1, seed=3)
    knots, _, path = linear_model.lars_path(x - x.mean(0), y[:, 0] - y.mean(), method="lasso")
    model = SparseRegressor(nonzeros=most).fit(x, y[:, 0])
    assert np.count_nonzero(model.coef_) == most
    assert model.alpha_ == pytest.approx(knots[(np.count_nonzero(path, axis=0) > most).argmax() - 1], rel=2e-3)


def test_a_single_split_chooses_alpha():
    x, y = responses(targets=1)
    held = np.arange(90) >= 60
    model = SparseRegressor(alpha="cv", folds=PredefinedSplit(held - 1), path_length=8, tol=1e-9).fit(x, y[:, 0])
    fits = (linear_model.Lasso(alpha, tol=1e-12, max_iter=10**5).fit(x[~held], y[~held, 0]) for alpha in model.alphas_)
    expected = [np.mean((one.predict(x[held]) - y[held, 0]) ** 2) / 2 for one in fits]
    assert model.loss_path_[:, 0] == pytest.approx(expected, rel=1e-4)
    assert model.alpha_ == model.alphas_[np.argmin(expected)]


def test_a_fold_gives_a_target_that_the_stack_leaves_unproved_a_solve_of_its_own(monkeypatch, caplog):
    x, y = labels(targets=3)
    model = SparseClassifier(alpha="cv", folds=KFold(2), path_length=4, path_ratio=0.03, tol=1e-9)
    expected = clone(model).fit(x, y)
    monkeypatch.setattr("torch_adadmm.methods.newton.stack.PATIENCE", -1)
    assert model.fit(x, y).loss_path_ == pytest.approx(expected.loss_path_, rel=1e-3)
    assert "did not converge" not in caplog.text and model.dual_gap_.max() <= 1e-9
