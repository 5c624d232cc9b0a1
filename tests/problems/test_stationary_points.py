"""Problems that are not convex: MCP, SCAD, and Tweedie powers above 2."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance

from tests.fitting import classification, fit, predictions, regression
from torch_adadmm import InputError

LAYOUTS = pytest.mark.parametrize(("form", "workers"), [(np.asarray, 1), (sparse.csr_array, 4)])
WAYS = pytest.mark.parametrize("way", [{"method": "admm"}, {"admm": {"rho": 1.0}}], ids=["tuned", "paper"])


def violation(result, x, residuals, penalty):
    """Of the first-order conditions."""
    w, alpha, slope = result.model.coef, result.alpha, x.T @ residuals / len(x)
    pull = alpha - abs(w) / 3 if penalty == "mcp" else np.minimum(alpha, (3.7 * alpha - abs(w)) / 2.7)
    each = np.where(w == 0, abs(slope) - alpha, abs(slope + np.sign(w) * pull.clip(min=0)))
    return max(each.max(), abs(residuals.mean()))


@LAYOUTS
@pytest.mark.parametrize("penalty", ["mcp", "scad"])
@pytest.mark.parametrize(("loss", "shape"), [("squared", (60, 8)), ("squared", (50, 700)), ("logistic", (200, 8))])
def test_the_first_order_conditions_hold(loss, shape, penalty, form, workers):
    x, y = (regression if loss == "squared" else classification)(*shape)
    alpha = 0.1 if loss == "squared" else 0.03
    result = fit(form(x), y, workers, loss=loss, penalty=penalty, alpha=alpha, admm={"tol": 1e-8})
    t, report = predictions(result, x), result.report
    assert (report.status, report.certificate) == ("converged", "stationary_point") and "stationary" in report.message
    assert violation(result, x, (t if loss == "squared" else expit(t)) - y, penalty) < 1e-7
    assert 0 < report.nonzeros < shape[1]


@WAYS
def test_local_solves_end_at_a_stationary_point_too(way):
    x, y = regression()
    result = fit(x, y, penalty="mcp", alpha=0.1, **way)
    assert (result.report.status, result.report.certificate) == ("converged", "stationary_point")
    assert violation(result, x, predictions(result, x) - y, "mcp") < 1e-3


def coordinate_descent(x, y, alpha):
    """The objective that cyclic firm thresholding reaches from 0, on columns of unit variance."""
    gram, pull, w = x.T @ x / len(x), x.T @ y / len(x), np.zeros(x.shape[1])
    for _ in range(100):
        for j in range(len(w)):
            v = w[j] + pull[j] - gram[j] @ w
            w[j] = v if abs(v) > 3 * alpha else 1.5 * np.sign(v) * max(0, abs(v) - alpha)
    size = abs(w).clip(max=3 * alpha)
    return (y - x @ w).var() / 2 + (alpha * size - size**2 / 6).sum()


def test_the_search_mostly_ends_below_coordinate_descent():
    ratios = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(40, 30)).cumsum(1)
        x = (x - x.mean(0)) / x.std(0)
        y = x[:, ::6] @ rng.normal(size=5) + 0.3 * rng.normal(size=40)
        ratios.append(fit(x, y, penalty="mcp", alpha=0.05).report.objective / coordinate_descent(x, y, 0.05))
    assert sum(ratio < 1 + 1e-6 for ratio in ratios) >= 8 and np.mean(ratios) < 0.98


@pytest.mark.parametrize("loss", ["squared", "quantile"])
def test_cross_validation_finds_the_support_without_shrinking_it(loss):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(90, 8))
    y = x[:, 0] - 2 * x[:, 1] + 0.1 * rng.normal(size=90)
    path = {"alpha": "cv", "cv_rule": "one_se", "folds": 2, "path_length": 4, "path_ratio": 0.1}
    coef = fit(x, y, 1, loss=loss, penalty="scad", **path).model.coef
    assert coef[:2] == pytest.approx([1, -2], abs=0.05) and not coef[2:].any()


@pytest.mark.parametrize("keys", [{"alpha": 0.0}, {"alpha": 0.1, "l1_ratio": 0.0}])
def test_without_its_concave_part_a_penalty_has_a_duality_gap(keys):
    concave, plain = (fit(*regression(), penalty=name, **keys).report for name in ("mcp", "elastic_net"))
    assert (concave.certificate, concave.objective) == ("duality_gap", plain.objective)


def test_separable_classes_end_with_a_warning(caplog):
    x, _ = classification()
    report = fit(x, 1.0 * (x[:, 0] > np.median(x[:, 0])), loss="logistic", penalty="mcp", alpha=0.02).report
    assert report.status == "converged" and report.objective / report.nonzeros == pytest.approx(1.5 * 0.02**2, rel=1e-4)
    assert "separable" in caplog.text


def inverse_gaussian(power):
    """The rows, and scikit-learn's objective."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 5))
    y = rng.wald(np.exp(x[:, 0] / 2), 2)
    peer = TweedieRegressor(power=power, alpha=0.01, tol=1e-12).fit(x, y)
    return x, y, mean_tweedie_deviance(y, peer.predict(x), power=power) / 2 + 0.005 * peer.coef_ @ peer.coef_


@LAYOUTS
@pytest.mark.parametrize("power", [2.5, 3.0, 4.0])
def test_a_tweedie_power_above_2_agrees_with_scikit_learn_and_claims_no_gap(power, form, workers):
    x, y, least = inverse_gaussian(power)
    report = fit(form(x), y, workers, loss="tweedie", power=power, alpha=0.01, l1_ratio=0.0, admm={"tol": 1e-9}).report
    assert (report.status, report.certificate) == ("converged", "stationary_point")
    assert report.objective == pytest.approx(least, rel=1e-8)


@WAYS
def test_local_solves_take_a_loss_that_is_not_convex(way):
    x, y, least = inverse_gaussian(3.0)
    report = fit(x, y, loss="tweedie", power=3.0, alpha=0.01, l1_ratio=0.0, **way).report
    assert report.certificate == "stationary_point" and report.objective == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"penalty": "mcp", "concavity": 1.0}, "above 1 for MCP"),
        ({"penalty": "scad", "concavity": 2.0}, "above 2 for SCAD"),
        ({"penalty": "mcp", "admm": {"rho": "theory"}}, "assume a convex penalty"),
        ({"loss": "tweedie", "power": 3.0, "split": "features"}, "is not convex"),
    ],
)
def test_what_needs_convexity_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        fit(*regression(), **keys)
