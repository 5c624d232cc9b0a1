import numpy as np
import pytest
from sklearn.linear_model import Lasso

from tests.fitting import classification, fit, regression, settings_for, split
from torch_adadmm.problems.linear.supervised import Supervised
from torch_adadmm.problems.train import holding
from torch_adadmm.run.settings import DelaySettings


@pytest.mark.parametrize(("admm", "columns"), [({}, 8), ({}, 300), ({"metric": "diagonal"}, 8), ({"rho": 0.5}, 8)])
def test_every_point_of_a_path_is_optimal_with_workers_in_mid_solve(admm, columns):
    x, y = regression(100, columns)
    settings = settings_for(3, admm, delay=DelaySettings((0, 0, 0.004)))
    with holding(split(x, y, 3), settings) as cluster:
        model = Supervised(cluster, settings, (), path=True)
        path = model.path((model.alpha_max() * np.geomspace(1.1, 0.2, 3 if admm else 12)).tolist())
    for point in path:
        peer = Lasso(point.alpha, tol=1e-12, max_iter=10**5).fit(x, y)
        optimum = np.mean((peer.predict(x) - y) ** 2) / 2 + point.alpha * abs(peer.coef_).sum()
        assert point.report.status == "converged"
        assert -1e-12 <= point.report.objective / optimum - 1 <= point.report.gap + 1e-12


@pytest.mark.parametrize("limit", [{"max_iter": 10}, {"time_limit": 0.005}])
def test_cross_validation_cut_short_says_so(limit):
    result = fit(*classification(), 2, loss="logistic", alpha="cv", path_length=8, folds=2, admm=limit)
    assert [result.report.status] == list(limit)


def test_the_hinge_takes_few_rounds():
    report = fit(*classification(), loss="hinge", alpha=0.02, admm={"max_iter": 100}).report
    assert report.status == "converged"


def test_a_path_on_a_working_set_can_end_without_a_penalty():
    x, y = regression(300, 210)
    settings = settings_for(2)
    with holding(split(x, y, 2), settings) as cluster:
        last = Supervised(cluster, settings, (), path=True).path([1.0, 0.5, 0.0])[-1]
    residuals = np.linalg.lstsq(np.c_[x, np.ones(300)], y)[1]
    assert last.report.objective == pytest.approx(residuals[0] / 600)
