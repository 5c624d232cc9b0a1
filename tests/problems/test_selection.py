import csv
import logging

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, xlogy
from scipy.stats import sem
from sklearn.metrics import accuracy_score, r2_score

from tests.fitting import fit, regression, settings_for
from tests.problems.test_folds import shards
from torch_adadmm.outputs import selection as outputs
from torch_adadmm.problems.selection.cv_rule import choose_alpha
from torch_adadmm.problems.train import train_on_rows


def test_the_rule_takes_the_largest_alpha_within_the_best_ones_standard_error():
    alphas = np.array([1.0, 8.0, 2.0, 16.0, 4.0])  # the best has a mean of 2, and a standard error of 1
    losses = np.array([[1.0, 3.0, 2.5, -7.0, 9.0], [3.0, 3.0, 2.5, 13.2, 9.0]])
    assert [choose_alpha(alphas, losses, rule) for rule in ("best", "one_se")] == [0, 1]
    assert choose_alpha(alphas, losses[1:], "one_se") == 2
    losses[0, 1], losses[0, 3] = np.inf, np.nan
    assert choose_alpha(alphas, losses, "one_se") == 2


def test_one_standard_error_gives_a_sparser_model_and_tells_of_both_alphas(caplog, tmp_path, monkeypatch):
    caplog.set_level(logging.INFO)
    x, y = regression(60, 12)
    options = {"alpha": "cv", "path_length": 30, "admm": {"tol": 1e-10}}
    best, result = fit(x, y, 2, **options), fit(x, y, 2, cv_rule="one_se", **options)
    alphas, losses = result.selection.alphas, result.selection.losses
    at = losses.mean(0).argmin()
    assert result.alpha == alphas[losses.mean(0) <= losses[:, at].mean() + sem(losses[:, at])].max() > best.alpha
    assert result.model.coef == pytest.approx(fit(x, y, 2, **options | {"alpha": result.alpha}).model.coef, abs=1e-4)
    assert result.selection.scores["best_alpha"] == best.alpha and f"of the best, {best.alpha:g}" in caplog.text
    assert result.selection.scores["r2"] < best.selection.scores["r2"]
    monkeypatch.setattr(outputs, "can_plot", lambda: False)
    outputs.write_selection(tmp_path, result.selection, result.model, result.alpha)
    rows = list(csv.DictReader((tmp_path / "cv.csv").read_text().splitlines()))
    marked = [float(row["alpha"]) for mark in ("chosen", "best") for row in rows if row[mark] == "1"]
    assert marked == pytest.approx([result.alpha, best.alpha])
    assert [float(row["std_error"]) for row in rows] == pytest.approx(sem(losses))


def cross_entropy(t, y):
    return np.logaddexp(0, t) - y * t


FAMILIES = {  # the loss, the mean that t predicts, and a target with about that mean
    "squared": (lambda t, y: (t - y) ** 2 / 2, lambda t: t, lambda rng, mean: rng.normal(mean)),
    "poisson": (lambda t, y: np.exp(t) - y - y * t + xlogy(y, y), np.exp, lambda rng, mean: rng.poisson(mean)),
    "tweedie": (
        lambda t, y: 2 * (np.exp(t / 2) + y * np.exp(-t / 2)) - 4 * np.sqrt(y),
        np.exp,
        lambda rng, mean: rng.poisson(mean),
    ),
    "logistic": (cross_entropy, expit, lambda rng, mean: rng.binomial(1, mean)),
    "binomial": (cross_entropy, expit, lambda rng, mean: rng.binomial(5, mean) / 5),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_offsets_hold_in_the_folds_their_losses_and_the_score(name):
    (loss, mean, draw), rng = FAMILIES[name], np.random.default_rng(0)
    x, offsets, weights = rng.normal(size=(90, 3)), rng.normal(size=90), rng.uniform(0.5, 2, 90)
    y, folds = 1.0 * draw(rng, mean(x @ [0.5, -0.5, 0] + offsets)), np.arange(90) % 3
    settings = settings_for(2, {"tol": 1e-10}, loss=name, alpha="cv", l1_ratio=0.0, path_length=3, path_ratio=0.01)
    result = train_on_rows(shards(2, x, y, offsets=offsets, weights=weights, folds=folds), settings)

    def held_out(fold, alpha):
        def objective(w):
            rows = loss(x @ w[:3] + w[3] + offsets, y)
            return np.average(rows, weights=weights * (folds != fold)) + alpha * w[:3] @ w[:3] / 2

        w = minimize(objective, np.zeros(4), tol=1e-8).x
        return x @ w[:3] + w[3] + offsets

    for fold, found in enumerate(result.selection.losses):
        rows = [loss(held_out(fold, alpha), y) for alpha in result.selection.alphas]
        assert found == pytest.approx(np.average(rows, 1, weights * (folds == fold)), rel=1e-4)
    t = np.choose(folds, [held_out(fold, result.alpha) for fold in range(3)])
    key, score, predicted = ("accuracy", accuracy_score, t > 0) if name == "logistic" else ("r2", r2_score, mean(t))
    assert result.selection.scores[key] == pytest.approx(score(y, predicted, sample_weight=weights), abs=1e-4)
