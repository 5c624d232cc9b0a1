"""Paths of small tables, whose alphas are solved together."""

import numpy as np
import pytest
from scipy import sparse

from benchmarks.stress.judge import judge
from tests.fitting import classification, fit, regression, settings_for, split
from torch_adadmm.linalg import kernels
from torch_adadmm.problems.linear.supervised import Supervised
from torch_adadmm.problems.train import holding
from torch_adadmm.run import path

LENGTH = 12


def counts():
    x, y = regression()
    return x, np.exp(y / y.std()).round()


def classes():
    x, y = regression(120)
    return x, np.digitize(y, np.quantile(y, [0.3, 0.7])) * 1.0


CASES = [
    (regression, {}),
    (regression, {"l1_ratio": 0.4, "lower": (-0.2,), "upper": (0.5,)}),
    (regression, {"loss": "huber", "huber_delta": 0.01}),
    (counts, {"loss": "poisson", "standardize": True}),
    (classification, {"loss": "logistic", "fit_intercept": False}),
    (classification, {"loss": "squared_hinge", "l1_ratio": 0.0}),
    (classification, {"loss": "hinge"}),
    (classes, {"loss": "logistic", "l1_ratio": 0.5}),
    (classes, {"loss": "logistic", "fit_intercept": False}),
]


def solved(x, y, options):
    settings, weights = settings_for(3, **options), np.arange(len(y)) % 4 * 1.0
    labels = np.unique(y).tolist() if options.get("loss", "") in ("logistic", "hinge", "squared_hinge") else ()
    with holding(split(x, y, 3, weights), settings) as cluster:
        return Supervised(cluster, settings, labels, path=True).path(np.geomspace(0.2, 0.01, LENGTH).tolist())


@pytest.mark.parametrize(("data", "options"), CASES)
def test_it_agrees_with_one_alpha_after_another(data, options, monkeypatch):
    x, y = data()
    together = solved(sparse.csr_array(x), y, options)
    monkeypatch.setattr(path, "FEWEST", LENGTH + 1)
    for ours, other in zip(together, solved(x, y, options), strict=True):
        assert ours.report.status == "converged"
        assert ours.report.objective == pytest.approx(other.report.objective, rel=1e-4)
        assert ours.report.objective / (1 + ours.report.gap) <= other.report.objective * (1 + 1e-12)
        assert ours.report.nonzeros == np.count_nonzero(ours.coef)
    assert len({point.report.iterations for point in together[1:-1]}) == 1  # none needed a solve of its own


def test_the_kernels_twin(monkeypatch):
    compiled = solved(*regression(), {"lower": (-0.2,)})
    monkeypatch.setattr(kernels, "LIBRARY", None)
    for ours, other in zip(solved(*regression(), {"lower": (-0.2,)}), compiled, strict=True):
        np.testing.assert_allclose(ours.coef, other.coef, atol=1e-7)


def test_cross_validation_takes_fewer_updates_than_it_has_alphas():
    assert fit(*classification(), 2, loss="logistic", alpha="cv", transport="processes").report.iterations < 100


@pytest.mark.parametrize("seeds", np.arange(40).reshape(2, -1).tolist())
def test_hard_problems_in_the_midst_of_a_path_claim_nothing_false(seeds, monkeypatch):
    def on_path(model, alpha):
        return model.path([alpha * factor for factor in (30, 4, 2, 1, 0.9)])[3].fit()

    monkeypatch.setattr(Supervised, "fit", on_path)
    outcomes = [judge(seed) for seed in seeds]
    assert not [outcome.seed for outcome in outcomes if outcome.wrong or not outcome.converged]
