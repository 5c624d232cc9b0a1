"""The losses of generalised linear models and of quantiles, and offsets, against independent solvers."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression, QuantileRegressor, TweedieRegressor
from sklearn.metrics import log_loss, mean_pinball_loss, mean_tweedie_deviance

from benchmarks.stress.judge import assess
from benchmarks.stress.objective import Objective
from benchmarks.stress.problems import Problem
from benchmarks.stress.reference import minimise
from tests.fitting import fit, predictions, settings_for
from torch_adadmm import InputError
from torch_adadmm.data import Rows
from torch_adadmm.problems.train import train_on_rows

rng = np.random.default_rng(0)
X = rng.normal(size=(120, 6)) * (rng.random((120, 6)) < 0.6)
SCORES = X @ [0.8, -0.5, 0, 0, 0.3, 0]
AMOUNTS = rng.gamma(2, 40 * np.exp(SCORES))
CLAIMS = AMOUNTS * (rng.random(120) < 0.5)
WEIGHTS, OFFSETS = rng.uniform(0.5, 2, 120), rng.normal(1, 0.7, 120)
TIGHT = {"tol": 1e-8}
LAYOUTS = pytest.mark.parametrize(("form", "workers"), [(np.asarray, 1), (sparse.csr_array, 4)])


def tweedie_peer(y, power, weights=WEIGHTS):
    peer = TweedieRegressor(power=power, alpha=0.05, solver="newton-cholesky", tol=1e-12).fit(X, y, weights)
    deviance = mean_tweedie_deviance(y, peer.predict(X), sample_weight=weights, power=power)
    return peer, deviance / 2 + 0.025 * peer.coef_ @ peer.coef_


def proved(result, optimum):
    report = result.report
    return report.certificate == "duality_gap" and report.gap <= 1e-8 and abs(report.objective / optimum - 1) < 1e-8


@LAYOUTS
@pytest.mark.parametrize("power", [0, 1, 1.2, 1.9, 2])
def test_tweedie_is_scaled_as_in_scikit_learn(power, form, workers):
    y, keys = (AMOUNTS, {"loss": "gamma"}) if power == 2 else (CLAIMS, {"loss": "tweedie", "power": power})
    result = fit(form(X), y, workers, weights=WEIGHTS, alpha=0.05, l1_ratio=0.0, admm=TIGHT, **keys)
    assert proved(result, tweedie_peer(y, power)[1])


@LAYOUTS
@pytest.mark.parametrize(("quantile", "y"), [(0.5, AMOUNTS), (0.9, CLAIMS), (0.3, CLAIMS * 1e6)])
def test_quantiles_agree_with_a_linear_program(quantile, y, form, workers):
    peer = QuantileRegressor(quantile=quantile, alpha=0.01).fit(X, y, WEIGHTS)
    optimum = (
        mean_pinball_loss(y, peer.predict(X), sample_weight=WEIGHTS, alpha=quantile) + 0.01 * abs(peer.coef_).sum()
    )
    assert proved(
        fit(form(X), y, workers, None, WEIGHTS, loss="quantile", quantile=quantile, alpha=0.01, admm=TIGHT), optimum
    )


def test_an_outlier_does_not_sway_the_default_alpha_of_a_quantile():
    wild = np.where(AMOUNTS.max() == AMOUNTS, 1e9, AMOUNTS)
    alphas = [fit(X, y, workers, loss="quantile").alpha for y, workers in ((AMOUNTS, 1), (wild, 3))]
    assert alphas == pytest.approx([0.01 * abs(X.T @ np.sign(AMOUNTS - np.median(AMOUNTS))).max() / 240] * 2)


@LAYOUTS
def test_proportions_with_weights_are_their_trials_one_by_one(form, workers):
    trials = rng.integers(1, 9, 120)
    share = rng.binomial(trials, expit(2 * SCORES)) / trials
    x, y, counts = np.vstack([X, X]), np.repeat([1, 0], 120), np.r_[share * trials, (1 - share) * trials]
    peer = LogisticRegression(C=1 / (0.05 * trials.sum()), tol=1e-12).fit(x, y, counts)
    optimum = log_loss(y, peer.predict_proba(x), sample_weight=counts) + 0.025 * (peer.coef_**2).sum()
    result = fit(form(X), share, workers, None, trials * 1.0, loss="binomial", alpha=0.05, l1_ratio=0.0, admm=TIGHT)
    assert proved(result, optimum)
    assert np.average(expit(predictions(result, X)), weights=trials) == pytest.approx(counts[:120].sum() / trials.sum())


TARGETS = {
    "squared": SCORES + OFFSETS + np.log(AMOUNTS),
    "quantile": SCORES + OFFSETS + np.log(AMOUNTS),
    "tweedie": CLAIMS,
    "binomial": expit(logit(rng.random(120)) + SCORES),
    "logistic": 1.0 * (AMOUNTS > 70),
    "hinge": 1.0 * (AMOUNTS > 70),
}
WAYS = {
    "proximal Newton": {},
    "local solves": {"method": "admm"},
    "by features": {"split": "features"},
}


def with_offsets(y, offsets, workers=2, **keys):
    parts = [slice(None)] * workers if keys.get("split") else [slice(k, None, workers) for k in range(workers)]
    shards = [Rows(X[part].copy(), y[part], WEIGHTS[part], offsets=offsets[part]) for part in parts]
    return train_on_rows(shards, settings_for(workers, **keys))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("loss", TARGETS)
def test_an_offset_is_added_to_the_linear_predictor(loss, way):
    y, classes = TARGETS[loss], 2 * (loss in ("logistic", "hinge"))
    result = with_offsets(y, OFFSETS, loss=loss, alpha=0.02, l1_ratio=0.5, admm={"tol": 1e-3}, **WAYS[way])
    problem = Problem(X, y, loss, 0.02, 0.5, classes=classes, weights=WEIGHTS, offsets=OFFSETS)
    verdict = assess(problem, result.model.coef, result.model.intercept, minimise(Objective(problem)))
    assert result.report.objective == pytest.approx(verdict.objective, rel=1e-10)
    assert verdict.error <= result.report.gap <= 1e-3


@pytest.mark.parametrize("power", [0, 1])
def test_the_powers_that_other_losses_serve_take_offsets_too(power):
    named = with_offsets(CLAIMS, OFFSETS, loss=["squared", "poisson"][power])
    assert with_offsets(CLAIMS, OFFSETS, loss="tweedie", power=power).report.objective == named.report.objective


def test_exposures_over_many_decades_are_weights_on_rates():
    exposure = 10 ** np.random.default_rng(1).uniform(-30, 9, 120)
    counts = np.random.default_rng(2).poisson(exposure * np.exp(SCORES)) * 1.0
    result = with_offsets(counts, np.log(exposure), loss="poisson", alpha=0.0, admm=TIGHT)
    peer = TweedieRegressor(power=1, alpha=0, solver="newton-cholesky", tol=1e-13)
    assert result.model.coef == pytest.approx(peer.fit(X, counts / exposure, WEIGHTS * exposure).coef_, abs=1e-6)


@pytest.mark.parametrize(
    ("y", "keys", "message"),
    [
        (CLAIMS, {"loss": "gamma"}, "gamma loss needs targets above 0.*power between 1 and 2"),
        (CLAIMS - 1, {"loss": "tweedie"}, "needs targets of 0 or more.*runs from -1"),
        (CLAIMS, {"loss": "binomial"}, "needs proportions from 0 to 1"),
        (CLAIMS, {"loss": "tweedie", "power": 0.5}, "no Tweedie distribution has a power between 0 and 1"),
        (CLAIMS, {"loss": "tweedie", "power": -1}, "problem.power must be 0, or 1 or more"),
        (CLAIMS, {"loss": "quantile", "quantile": 1}, "problem.quantile must lie between 0 and 1"),
        (np.arange(120.0) % 3, {"loss": "logistic"}, "3 classes would each need their own"),
        (np.arange(120.0) % 3, {"loss": "hinge"}, "3 classes would each need their own"),
    ],
)
def test_what_a_loss_cannot_take_is_refused(y, keys, message):
    with pytest.raises(InputError, match=message):
        with_offsets(y, OFFSETS, **keys)
