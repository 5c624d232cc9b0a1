import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, LogisticRegression

from tests.fitting import Recorder, classification, elastic_net, fit, predictions, regression
from torch_adadmm.run.settings import DelaySettings


def peer_optimum(loss, x, y, alpha, l1_ratio, intercept):
    if loss == "squared":
        peer = ElasticNet(alpha=alpha, l1_ratio=l1_ratio, fit_intercept=intercept, tol=1e-13, max_iter=10**6).fit(x, y)
        return np.mean((peer.predict(x) - y) ** 2) / 2 + elastic_net(peer.coef_, alpha, l1_ratio)
    options = {"solver": "saga", "tol": 1e-12, "max_iter": 10**5, "random_state": 0, "fit_intercept": intercept}
    peer = LogisticRegression(C=1 / (alpha * len(y)), l1_ratio=l1_ratio, **options).fit(x, y)
    return np.logaddexp(0, (1 - 2 * y) * peer.decision_function(x)).mean() + elastic_net(peer.coef_[0], alpha, l1_ratio)


@pytest.mark.parametrize("admm", [{}, {"rho": 0.3}, {"metric": "diagonal"}, {"metric": "identity"}], ids=str)
@pytest.mark.parametrize(("l1_ratio", "intercept"), [(1, True), (0.4, True), (1, False)])
@pytest.mark.parametrize(("loss", "make"), [("squared", regression), ("logistic", classification)])
def test_every_gap_on_the_way_bounds_the_true_error(loss, make, l1_ratio, intercept, admm):
    x, y = make(seed=3)
    recorder, options = Recorder(), {"alpha": 0.02, "l1_ratio": l1_ratio, "fit_intercept": intercept}
    result = fit(x, y, 3, recorder, loss=loss, admm=admm, delay=DelaySettings((0, 0, 0.002)), **options)
    optimum = peer_optimum(loss, x, y, 0.02, l1_ratio, intercept)
    assert result.report.status == "converged"
    assert -1e-10 <= result.report.objective / optimum - 1 <= result.report.gap + 1e-12 <= 1e-4
    assert all(point["loss/objective"] / optimum - 1 <= point["loss/gap"] + 1e-12 for point in recorder.certificates)

    t = predictions(result, x)
    losses = (t - y) ** 2 / 2 if loss == "squared" else np.logaddexp(0, (1 - 2 * y) * t)
    assert losses.mean() + elastic_net(result.model.coef, 0.02, l1_ratio) == pytest.approx(result.report.objective)


@pytest.mark.parametrize("method", ["admm", "newton"])
def test_without_a_penalty_the_certificate_is_still_a_gap(method):
    x, y = regression()
    result = fit(x * 1e4, y, method=method, alpha=0, admm={"tol": 1e-9})
    assert (result.report.status, result.report.certificate) == ("converged", "duality_gap")
    np.testing.assert_allclose(result.model.coef * 1e4, np.linalg.lstsq(np.c_[x, np.ones(60)], y)[0][:-1], 1e-6)


def test_the_default_alpha_is_a_hundredth_of_the_least_that_zeroes_the_model():
    x, y = classification()
    least = 100 * fit(x, y, loss="logistic").alpha
    assert fit(x, y, loss="logistic", alpha=1.001 * least).report.nonzeros == 0
    assert fit(x, y, loss="logistic", alpha=0.95 * least, admm={"tol": 1e-8}).report.nonzeros > 0
