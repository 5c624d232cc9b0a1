"""SparseRegressor and SparseClassifier, against scikit-learn's special cases and the command line."""

import pickle
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse, special
from sklearn import config_context, linear_model
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_adadmm import InputError, SparseClassifier, SparseRegressor, load_model
from torch_adadmm.cli.train import main
from torch_adadmm.losses import LOSSES
from torch_adadmm.penalties import PENALTIES
from torch_adadmm.run.settings import ProblemSettings

TIGHT = {"tol": 1e-10, "workers": 3, "transport": "simulated"}
RNG = np.random.default_rng(0)
X = RNG.normal(size=(90, 4))
SCORES, OFFSET = X @ [0.8, -0.5, 0, 0.2], RNG.normal(size=90)
WEIGHTS, EXPOSURE = RNG.uniform(0.2, 2, (2, 90))
COUNTS = RNG.poisson(EXPOSURE * np.exp(SCORES)).astype(float)
SHARES = special.expit(SCORES + RNG.normal(size=90))  # every regressor's loss takes these
WORDS = np.where(SHARES > 0.6, "yes", "no")
SITES = np.array(list("abcdef"))[RNG.integers(6, size=90)]


def test_every_key_is_a_parameter_with_the_same_default():
    reached = {}
    for model in (SparseClassifier(), SparseRegressor()):
        reached |= model._keys()
    defaults = {key.name: key.default for key in fields(ProblemSettings)}
    assert defaults.keys() - reached.keys() == {"components", "beta", "init"}  # sparse PCA's, and a folder
    assert reached == {name: defaults[name] for name in reached}


@pytest.mark.parametrize(
    ("keys", "peer"),
    [
        ({"l1_ratio": 0.5}, linear_model.ElasticNet(0.02, tol=1e-12)),
        ({"nonnegative": True}, linear_model.Lasso(0.02, positive=True, tol=1e-12)),
        ({"split": "features", "l1_ratio": 0.5}, linear_model.ElasticNet(0.02, tol=1e-12)),
        ({"loss": "quantile", "quantile": 0.3}, linear_model.QuantileRegressor(quantile=0.3, alpha=0.02)),
        ({"loss": "gamma", "l1_ratio": 0}, linear_model.GammaRegressor(alpha=0.02, tol=1e-10)),
        ({"loss": "tweedie", "power": 0, "l1_ratio": 0}, linear_model.TweedieRegressor(alpha=0.02, tol=1e-10)),
        ({"loss": "tweedie", "l1_ratio": 0}, linear_model.TweedieRegressor(power=1.5, alpha=0.02, tol=1e-10)),
    ],
)
def test_it_predicts_as_scikit_learns_special_case(keys, peer):
    ours = SparseRegressor(alpha=0.02, **keys, **TIGHT).fit(X, SHARES, WEIGHTS)
    np.testing.assert_allclose(ours.predict(X), peer.fit(X, SHARES, WEIGHTS).predict(X), atol=2e-5)
    assert (ours.alpha_, ours.certificate_) == (0.02, "duality_gap")


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, torch.tensor])
def test_counts_with_an_exposure_are_rates_with_a_weight(container):
    exposure = torch.tensor(EXPOSURE) if container is torch.tensor else EXPOSURE
    ours = SparseRegressor("poisson", alpha=0.05, l1_ratio=0, **TIGHT).fit(container(X), COUNTS, exposure=exposure)
    peer = linear_model.PoissonRegressor(alpha=0.05 / EXPOSURE.mean(), tol=1e-10).fit(X, COUNTS / EXPOSURE, EXPOSURE)
    predicted = ours.predict(container(X), exposure=exposure)
    assert isinstance(predicted, type(exposure))
    np.testing.assert_allclose(predicted.tolist(), EXPOSURE * peer.predict(X), rtol=1e-4)
    assert ours.score(container(X), COUNTS, exposure=exposure) > ours.score(container(X), COUNTS)
    assert not ours.predict(container(X), exposure=0).any()


def test_an_exposure_without_a_log_link_is_added_with_a_warning():
    with pytest.warns(UserWarning, match=r"log\(exposure\) is added"):
        model = SparseRegressor().fit(X, SHARES, offset=OFFSET, exposure=EXPOSURE)
    np.testing.assert_allclose(model.coef_, SparseRegressor().fit(X, SHARES - OFFSET - np.log(EXPOSURE)).coef_)


def test_a_proportion_is_a_yes_and_a_no_with_weights():
    ours = SparseRegressor("logistic", alpha=0.02, l1_ratio=0, **TIGHT).fit(X, SHARES)
    peer = linear_model.LogisticRegression(C=1 / (0.02 * 90), tol=1e-10)
    peer.fit(np.r_[X, X], np.repeat([1, 0], 90), np.r_[SHARES, 1 - SHARES])
    np.testing.assert_allclose(ours.predict(X), peer.predict_proba(X)[:, 1], atol=1e-5)


@pytest.mark.parametrize("class_weight", [[1, 3], {"yes": 3}])
def test_a_classifier_with_an_offset_is_optimal(class_weight):
    model = SparseClassifier(alpha=0.1, l1_ratio=0, class_weight=class_weight, **TIGHT).fit(X, WORDS, offset=OFFSET)
    yes, chances = WORDS == "yes", special.expit(X @ model.coef_[0] + model.intercept_ + OFFSET)
    residuals = (chances - yes) * (1 + 2 * yes) / (1 + 2 * yes).sum()
    np.testing.assert_allclose([*(residuals @ X + 0.1 * model.coef_[0]), residuals.sum()], 0, atol=1e-5)
    np.testing.assert_allclose(model.predict_proba(X, offset=OFFSET)[:, 1], chances)
    assert model.score(X, WORDS, offset=OFFSET) == np.mean((chances > 0.5) == yes)


def test_it_chooses_the_model_that_the_command_does(tmp_path):
    pd.DataFrame(X).add_prefix("x").assign(y=SHARES).to_csv(tmp_path / "rows.csv", index=False)
    keys = {"loss": "huber", "huber_delta": 0.1, "alpha": "cv", "folds": 3, "path_length": 5, "cv_rule": "one_se"}
    keys |= {"standardize": True, "penalty_factors": [1, 1, 2, 0], "lower": -0.05}
    place = [f"data.path={tmp_path}/rows.csv", "data.target=y", f"output_dir={tmp_path}/run"]
    assert main([*place, "workers=1", "transport=simulated", *(f"problem.{k}={v}" for k, v in keys.items())]) == 0
    model = SparseRegressor(**keys | {"penalty_factors": np.array([1, 1, 2, 0])}).fit(X, SHARES)
    np.testing.assert_allclose(model.coef_, load_model(tmp_path / "run").coef_, atol=1e-6)
    assert (model.loss_path_.shape, model.coef_path_.shape) == ((5, 3), (5, 4)) and model.alpha_ in model.alphas_
    assert not hasattr(model.set_params(alpha=0.1).fit(X, SHARES), "loss_path_")


@pytest.mark.parametrize("folds", [GroupKFold(3), TimeSeriesSplit(3, gap=4)])
def test_a_splitters_folds_are_scored_on_their_test_rows(folds):
    groups = SITES if isinstance(folds, GroupKFold) else None
    ours = SparseRegressor(alpha="cv", folds=folds, path_length=4, **TIGHT).fit(X, SHARES, WEIGHTS, groups=groups)
    peer = linear_model.LassoCV(alphas=ours.alphas_, cv=list(folds.split(X, groups=groups)), tol=1e-12)
    np.testing.assert_allclose(2 * ours.loss_path_, peer.fit(X, SHARES, WEIGHTS).mse_path_, rtol=1e-4)


@pytest.mark.parametrize("kind", [str, "datetime64[D]", float])
def test_a_number_of_folds_keeps_each_group_together(kind):
    sites = np.arange(90) % 3
    ours = SparseRegressor(alpha="cv", folds=3, path_length=2, **TIGHT).fit(X, SHARES, groups=sites.astype(kind))
    peer = linear_model.LassoCV(alphas=ours.alphas_, cv=list(GroupKFold(3).split(X, groups=sites)), tol=1e-12)
    np.testing.assert_allclose(np.sort(2 * ours.loss_path_), np.sort(peer.fit(X, SHARES).mse_path_), rtol=1e-4)


@pytest.mark.parametrize("loss", [name for name, kind in LOSSES.items() if kind.supervised])
def test_each_loss_in_a_pipeline_a_search_and_a_pickle(loss):
    kind, y = (SparseClassifier, WORDS) if LOSSES[loss].classifies else (SparseRegressor, SHARES)
    pipeline = make_pipeline(StandardScaler(), kind(loss))
    search = GridSearchCV(pipeline, {f"{kind.__name__.lower()}__alpha": [10, 0.01]}, cv=2).fit(X, y)
    assert search.best_index_ == 1
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))
    assert hasattr(search, "predict_proba") == (loss == "logistic")


@pytest.mark.parametrize("penalty", PENALTIES)
def test_each_penalty_is_reached(penalty):
    groups = np.array([0, 0, 1, 1]) if penalty == "group_lasso" else None
    model = clone(SparseRegressor(penalty=penalty, alpha=0.01, groups=groups)).fit(X, SHARES)
    assert model.score(X, SHARES) > 0.2 and model.objective_ < SHARES.var() / 2
    assert (model.certificate_ == "duality_gap") == PENALTIES[penalty].convex


def test_a_search_routes_the_exposure_and_the_groups():
    with config_context(enable_metadata_routing=True):
        model = SparseRegressor("poisson", alpha="cv", folds=GroupKFold(2), path_length=2)
        model.set_fit_request(exposure=True).set_score_request(exposure=True)
        search = GridSearchCV(model, {"l1_ratio": [1]}, cv=KFold(2)).fit(X, COUNTS, exposure=EXPOSURE, groups=SITES)
    np.testing.assert_allclose(
        search.best_estimator_.coef_, model.fit(X, COUNTS, exposure=EXPOSURE, groups=SITES).coef_
    )


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (SparseRegressor("poisson"), {"exposure": -EXPOSURE}, r"exposure is -\d.* in row 0.*above 0"),
        (SparseRegressor("poisson"), {"exposure": 0}, "exposure is 0"),
        (SparseRegressor(), {"offset": OFFSET[1:]}, r"offset has the shape \(89,\), and X has 90 rows"),
        (SparseRegressor(), {"offset": OFFSET * np.nan}, "offset is nan"),
        (SparseRegressor(), {"offset": WORDS}, "offset must hold a number"),
        (SparseRegressor(), {"groups": [0, 0, 1, 1]}, "groups has 4 values, and X has 90 rows"),
        (SparseRegressor(alpha="cv"), {"groups": [None, *SITES[1:]]}, "groups holds a missing value"),
        (SparseRegressor(), {"exposures": EXPOSURE}, "has no argument exposures"),
        (SparseRegressor("gamma"), {"y": -SHARES}, "(?i)gamma.*target"),
        (SparseRegressor("poisson"), {"y": -COUNTS}, "Choose another target, or use the squared loss"),
        (SparseRegressor("binomial"), {"y": COUNTS}, "(?i)binomial|proportion"),
        (SparseRegressor("tweedie", power=0.5), {}, "^power"),
        (SparseRegressor("hinge"), {}, "Use SparseClassifier"),
        (SparseRegressor("variance"), {}, "^loss must be one of"),
        (SparseRegressor(penalty_factors=[1, 2]), {}, "^penalty_factors lists 2 values for 4 columns"),
        (SparseRegressor(alpha="cv", folds=[([0, 1], [1, 2])] * 2), {}, "Fold 0 uses a row twice"),
        (SparseRegressor(alpha="cv", folds=np.arange(90) % 3), {}, "PredefinedSplit"),
        (SparseRegressor(alpha=np.ones(2)), {}, '^alpha must be a number, None or "cv"'),
        (SparseRegressor(split="features"), {"X": X * np.nan}, "NaN"),
        (SparseClassifier("poisson"), {"y": WORDS}, "Use SparseRegressor"),
        (SparseClassifier(class_weight=[1]), {"y": WORDS}, "class_weight lists 1 values for 2 classes"),
        (SparseClassifier(), {"y": SITES, "offset": OFFSET}, "(?i)offset.*classes"),
    ],
)
def test_bad_input_is_named(model, arguments, message):
    with pytest.raises(InputError, match=message):
        model.fit(**{"X": X, "y": SHARES} | arguments)
