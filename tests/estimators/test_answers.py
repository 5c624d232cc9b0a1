"""The estimators against their namesakes."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from sklearn import decomposition, linear_model, svm
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, TimeSeriesSplit

from tests.fitting import classification, elastic_net, regression
from torch_adadmm import (
    ElasticNet,
    ElasticNetCV,
    Lasso,
    LassoCV,
    LinearSVC,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
    SparsePCA,
)

weighted = pytest.mark.parametrize("weights", [None, np.random.default_rng(0).integers(0, 4, 120) / 2])
TIGHT = {"tol": 1e-9, "workers": 3, "transport": "simulated"}


def labelled(classes, columns=8):
    x, score = regression(120, columns)
    noisy = score + np.random.default_rng(1).normal(size=120)
    return x, np.array(["d", "a", "c", "b"])[(classes * noisy.argsort().argsort()) // 120]


@weighted
@pytest.mark.parametrize("options", [{}, {"l1_ratio": 1}, {"positive": True}, {"fit_intercept": False}])
def test_the_elastic_net(options, weights):
    x, y = regression(120)
    ours = ElasticNet(0.1, **TIGHT, **options).fit(x, y, weights)
    peer = linear_model.ElasticNet(0.1, tol=1e-13, max_iter=10**5, **options).fit(x, y, weights)
    np.testing.assert_allclose(ours.predict(x), peer.predict(x), atol=1e-6)
    assert ours.dual_gap_ <= 1e-9


@weighted
@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize(
    "options", [{}, {"l1_ratio": 1}, {"l1_ratio": 0.5, "class_weight": "balanced"}, {"fit_intercept": False}]
)
def test_logistic_regression(options, classes, weights):
    x, y = labelled(classes)
    x -= x.mean(0)
    ours = LogisticRegression(C=0.3, **TIGHT, **options).fit(x, y, weights)
    peer = linear_model.LogisticRegression(C=0.3, solver="saga", tol=1e-10, max_iter=10**5, **options)
    peer.fit(x, y, weights)
    np.testing.assert_allclose(ours.predict_proba(x), peer.predict_proba(x), atol=3e-5)
    if "class_weight" not in options:
        one, other = (
            0.3 * log_loss(y, fit.predict_proba(x), normalize=False, sample_weight=weights)
            + elastic_net(fit.coef_.ravel(), 1, ours.l1_ratio)
            for fit in (ours, peer)
        )
        assert one == pytest.approx(other, rel=1e-8)
    assert ours.coef_.shape == peer.coef_.shape and list(ours.predict(x)) == list(peer.predict(x))


@pytest.mark.parametrize("options", [{"rho": 0.05, "tol": 1e-8}, {"tau": 1}, {}])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_the_softmax_on_wide_data_is_optimal_on_all_columns(container, options):
    x, y = labelled(3, 12 if "rho" in options else 250)
    fit = LogisticRegression(C=0.2, l1_ratio=1, workers=3, transport="simulated", **options).fit(container(x), y)
    residuals = fit.predict_proba(x) - (y[:, None] == fit.classes_)
    slope = 0.2 * residuals.T @ x
    assert abs(slope).max() < 1.01 and abs(residuals.mean(0)).max() < 1e-3
    np.testing.assert_allclose(slope[fit.coef_ != 0], -np.sign(fit.coef_[fit.coef_ != 0]), atol=0.02)


@weighted
@pytest.mark.parametrize("classes", [2, 3])
def test_the_svm(classes, weights):
    x, y = labelled(classes)
    ours = LinearSVC(C=0.1, **TIGHT).fit(x, y, weights)
    peer = svm.LinearSVC(C=0.1, tol=1e-12, intercept_scaling=1e3, dual=False).fit(x, y, weights)
    np.testing.assert_allclose(ours.decision_function(x), peer.decision_function(x), atol=2e-4)


def test_principal_components():
    x = regression(120, 5)[0] * [5, 3, 1, 1, 1]
    ours, peer = SparsePCA(2, alpha=0).fit(x), decomposition.PCA(2).fit(x)
    np.testing.assert_allclose(ours.transform(x), peer.transform(x), atol=1e-3)
    np.testing.assert_allclose(
        ours.inverse_transform(ours.transform(x)), peer.inverse_transform(peer.transform(x)), atol=1e-3
    )


@weighted
@pytest.mark.parametrize(("cv", "columns"), [(3, 8), (TimeSeriesSplit(2), 8), (KFold(2), 250)])
def test_lasso_cv(cv, columns, weights):
    x, y = regression(120, columns)
    ours = LassoCV(alphas=12, eps=0.02, cv=cv, **TIGHT).fit(x, y, weights)
    peer = linear_model.LassoCV(alphas=12, eps=0.02, cv=cv, tol=1e-11, max_iter=10**5).fit(x, y, weights)
    np.testing.assert_allclose(ours.alphas_, peer.alphas_)
    np.testing.assert_allclose(ours.mse_path_, peer.mse_path_, rtol=1e-5)
    np.testing.assert_allclose(ours.coef_, peer.coef_, atol=1e-6)


@pytest.mark.parametrize("options", [{"l1_ratio": [0.2, 1]}, {"l1_ratio": [0, 0.7], "alphas": [0.1, 1]}, {}])
def test_elastic_net_cv(options):
    x, y = regression(120)
    options = {"alphas": 5, "cv": 3} | options
    ours, peer = ElasticNetCV(**options, **TIGHT).fit(x, y), linear_model.ElasticNetCV(**options, tol=1e-12).fit(x, y)
    for name in ("alphas_", "mse_path_", "alpha_", "l1_ratio_", "coef_"):
        assert np.shape(getattr(ours, name)) == np.shape(getattr(peer, name))
        np.testing.assert_allclose(getattr(ours, name), getattr(peer, name), rtol=1e-4, atol=1e-6)


@weighted
@pytest.mark.parametrize(
    ("options", "targets", "columns"),
    [({}, 1, 8), ({"alpha": [0.1, 50]}, 2, 8), ({"positive": True}, 2, 8), ({"fit_intercept": False}, 1, 200)],
)
def test_ridge_at_its_defaults(options, targets, columns, weights):
    x, y = regression(120, columns)
    y = np.c_[y, -y][:, :targets]
    ours, peer = Ridge(**options).fit(x, y, weights), linear_model.Ridge(**options, tol=1e-12).fit(x, y, weights)
    np.testing.assert_allclose(ours.coef_, peer.coef_, atol=1e-4, strict=True)
    np.testing.assert_allclose(ours.predict(x), peer.predict(x), atol=1e-3, strict=True)


@pytest.mark.parametrize("classes", [2, 3])
def test_logistic_regression_cv(classes):
    x, y = labelled(classes)
    options = {"Cs": [10, 0.01, 0.3], "cv": 3, "scoring": "neg_log_loss", "l1_ratios": [0]}
    ours = LogisticRegressionCV(**options, **TIGHT, use_legacy_attributes=False).fit(x, y)
    peer = linear_model.LogisticRegressionCV(
        **options, solver="newton-cholesky", tol=1e-12, use_legacy_attributes=False
    )
    np.testing.assert_allclose(ours.scores_, peer.fit(x, y).scores_, rtol=1e-4)
    np.testing.assert_allclose(ours.coefs_paths_, peer.coefs_paths_, atol=2e-3)
    assert ours.C_ == peer.C_
    np.testing.assert_allclose(ours.coef_, peer.coef_, atol=1e-3)


@pytest.mark.parametrize("ratios", [None, [0, 1]])
def test_the_older_form_of_the_folds_models(ratios):
    x, y = labelled(3)
    model = LogisticRegressionCV(Cs=[1, 0.1], l1_ratios=ratios, cv=KFold(2), **TIGHT).fit(x, y)
    second = LogisticRegression(C=0.1, **TIGHT).fit(x[:60], y[:60])
    for label, coef, intercept in zip(second.classes_, second.coef_, second.intercept_, strict=True):
        found = model.coefs_paths_[label][1, 1]
        np.testing.assert_allclose(found[0] if ratios else found, [*coef, intercept], atol=1e-3)
    del model._fold_models  # as in a pickle of an earlier release
    assert not hasattr(model, "coefs_paths_")


@pytest.mark.parametrize("classes", [2, 3])
def test_a_fold_without_a_class_gives_it_no_chance(classes):
    x, y = labelled(classes)
    model = LogisticRegressionCV(Cs=[0.1], cv=KFold(classes), scoring="neg_brier_score", use_legacy_attributes=False)
    model.fit(x[y.argsort()], np.sort(y))  # each fold holds out one class whole
    assert (model.scores_ <= -1 + 1e-9).all()
    np.testing.assert_allclose(model.coef_, linear_model.LogisticRegression(C=0.1).fit(x, y).coef_, atol=5e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.UndefinedMetricWarning")
@pytest.mark.parametrize("scoring", ["roc_auc", "neg_log_loss", "f1"])
def test_a_test_fold_with_one_class_leaves_a_choice(scoring):
    x, y = labelled(2)
    rows = np.arange(120)
    cv = [(rows[:60], rows[60:]), (rows[:60], rows[60:][y[60:] == "d"])]
    assert LogisticRegressionCV(Cs=[1e-4, 1], l1_ratios=[1], cv=cv, scoring=scoring).fit(x, y).C_ == 1


@pytest.mark.parametrize("classes", [3, 4])
def test_a_class_without_weight_is_never_predicted(classes):
    x, y = labelled(classes)
    ours = LogisticRegression(class_weight={"a": 0}, **TIGHT).fit(x, y)
    peer = linear_model.LogisticRegression(class_weight={"a": 0}, tol=1e-10, max_iter=1000).fit(x, y)
    np.testing.assert_allclose(ours.predict_proba(x), peer.predict_proba(x), atol=1e-4)
    assert not ours.predict_proba(x)[:, 0].any()


@pytest.mark.parametrize(
    "container",
    [
        torch.tensor,
        lambda x: torch.tensor(x).float(),
        lambda x: torch.tensor(x).to_sparse(),
        pd.DataFrame,
        sparse.coo_matrix,
        np.ndarray.tolist,
        lambda x: x[::-1].copy()[::-1],
    ],
)
def test_any_container_gives_the_same_model(container):
    x, y = classification()
    expected = LogisticRegression(**TIGHT).fit(x, y)
    fit = LogisticRegression(**TIGHT).fit(container(x), torch.tensor(y))
    np.testing.assert_allclose(fit.predict_proba(container(x)), expected.predict_proba(x), atol=1e-4)
    assert fit.score(container(x), y) == expected.score(x, y)


def test_a_tensor_gets_a_tensor_back():
    x, y = map(torch.tensor, classification())
    assert all(isinstance(model.fit(x, y).predict(x), torch.Tensor) for model in (Lasso(0.1), LinearSVC()))
    assert isinstance(SparsePCA(1).fit_transform(x), torch.Tensor)


@pytest.mark.parametrize("make", [lambda **given: Lasso(0.01, rho=0.3, **given), LogisticRegression, LinearSVC])
@pytest.mark.parametrize("classes", [2, 3])
def test_a_warm_start_saves_iterations(make, classes):
    x, y = labelled(classes)
    y = np.unique(y, return_inverse=True)[1]
    model = make(warm_start=True, tol=1e-7)
    cold = np.sum(model.fit(x, y).n_iter_)
    assert np.sum(model.fit(x, y).n_iter_) <= cold / 3


def test_a_fit_cut_short_warns():
    with pytest.warns(ConvergenceWarning, match="^max_iter=1 came first"):
        fit = LogisticRegression(max_iter=1).fit(*classification())
    assert fit.dual_gap_ > 1e-4


def test_no_iterations_leave_the_start():
    x, y = labelled(3)
    model = LogisticRegression(warm_start=True, max_iter=0)
    with pytest.warns(ConvergenceWarning, match="^max_iter=0"):
        assert model.fit(x, y).predict_proba(x) == pytest.approx(1 / 3) and model.n_iter_ == 0
    before = model.set_params(max_iter=100).fit(x, y).coef_
    with pytest.warns(ConvergenceWarning):
        np.testing.assert_allclose(model.set_params(max_iter=0, C=0.9).fit(x, y).coef_, before)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, torch.tensor])
def test_sparse_coefficients_are_the_same_model(container):
    x, y = labelled(3)
    model = LogisticRegression(C=0.05, l1_ratio=1, warm_start=True).fit(x, y)
    coef, before = model.coef_, model.decision_function(x)
    assert model.sparsify().coef_.nnz == np.count_nonzero(coef) < coef.size
    np.testing.assert_allclose(model.decision_function(container(x)).tolist(), before)
    np.testing.assert_array_equal(model.densify().coef_, coef)
    np.testing.assert_allclose(model.sparsify().fit(x, y).coef_, coef, atol=1e-2)
    lasso = Lasso(0.5).fit(x, x[:, 0], check_input=False)
    np.testing.assert_array_equal(lasso.sparse_coef_.toarray(), [lasso.coef_])


@pytest.mark.parametrize(("options", "name"), [({"penalty": None, "C": 3}, "C"), ({"l1_ratio": 0.5}, "l1_ratio")])
def test_a_parameter_that_the_penalty_overrules_is_named(options, name):
    with pytest.warns(UserWarning, match=f"ignore the {name}"):
        LogisticRegression(**{"penalty": "l1"} | options).fit(*labelled(2))


def test_processes_need_no_main_guard_and_agree():
    x, y = regression()
    np.testing.assert_allclose(
        Lasso(0.1, workers=2, transport="processes").fit(x, y).coef_, Lasso(0.1).fit(x, y).coef_, atol=1e-6
    )


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (Lasso(-1), "alpha"),
        (Lasso(tau=0), "tau"),
        (LinearSVC(C=0), "C"),
        (Lasso(workers=0), "workers"),
        (Ridge([-1]), "alpha"),
        (ElasticNetCV(l1_ratio=[0.5, 2]), "l1_ratio"),
        (Lasso(max_iter=-1), "max_iter"),
    ],
)
def test_a_bad_parameter_is_named(model, name):
    with pytest.raises(ValueError, match=f"^{name} must"):
        model.fit(*classification())


def test_tensorboard_names_the_model_that_cross_validation_chose(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 20))
    model = LassoCV(alphas=8, cv=3, log_dir=tmp_path).fit(x, x[:, 0] + rng.normal(size=40))
    (logged,) = EventAccumulator(str(tmp_path / "run_1" / "tensorboard")).Reload().Scalars("answer/nonzeros")
    assert logged.value == np.count_nonzero(model.coef_) < model.coef_path_[[-1]].nnz
