import numpy as np
import pytest
import torch
from scipy.linalg import eigvalsh
from sklearn.linear_model import Lasso

from tests.fitting import elastic_net, fit, predictions, regression
from torch_adadmm.linalg import sketch
from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.matrices.build import as_matrix


def awkward(kind):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12_000, 100))
    if kind == "rare columns":
        x[:, 50:] *= rng.random((12_000, 50)) < 0.001
    elif kind == "periodic rows":
        x *= np.arange(12_000)[:, None] % 4 == np.arange(100) % 4
    elif kind == "nearly repeated columns":
        x[:, 1] = x[:, 0] + 1e-5 * x[:, 1]
    elif kind == "tiny units":
        x[:, 0] *= 1e-30
    return x


@pytest.mark.parametrize("kind", ["plain", "rare columns", "periodic rows", "nearly repeated columns", "tiny units"])
def test_a_sampled_hessian_is_near_the_true_one_in_every_direction(kind):
    x, ones = awkward(kind), torch.ones(100, dtype=torch.float64)
    features = Features(as_matrix(x, "float64", torch.device("cpu")), 0 * ones, ones, False)
    weights = torch.rand(len(x), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    estimate = sketch.Sketch(features, torch.tensor(x.var(0)), 3000).gram(weights)
    ratios = eigvalsh(estimate, x.T * weights.numpy() @ x)
    assert 0.5 < ratios.min() < 0.99 and ratios.max() < 1.6


def test_a_lasso_on_a_sampled_hessian_still_reaches_the_optimum(monkeypatch):
    monkeypatch.setattr(sketch, "CHEAP", 1)
    monkeypatch.setattr(sketch, "EXACT_WIDTH", 1)
    x, y = regression(20_000, 10)
    result, peer = fit(x, y, 2, alpha=0.01, admm={"tol": 1e-9}), Lasso(0.01, tol=1e-13).fit(x, y)
    assert result.report.status == "converged" and result.report.iterations > 3  # an exact Hessian takes one
    best = np.mean((peer.predict(x) - y) ** 2) / 2 + elastic_net(peer.coef_, 0.01)
    assert np.mean((predictions(result, x) - y) ** 2) / 2 + elastic_net(result.model.coef, 0.01) == pytest.approx(best)
