"""How well scores fit their targets. The figures are scikit-learn's, whose import alone would take a second or more."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torch_adadmm.prediction import links
from torch_adadmm.prediction.deviances import Family

NAMES = {
    "best_alpha": "best alpha",
    "auc": "AUC",
    "r2": "R²",
    "d2": "D²",
    "log_loss": "log loss",
    "pinball": "pinball loss",
}


def measure(
    scores: np.ndarray, target: np.ndarray, weights: np.ndarray, link: str, classify: bool, family: Family
) -> dict[str, float]:
    """Accuracy and AUC for a classifier, whose targets count its classes from 0, or else R² and the family's own.

    NaN where undefined. Of several targets, they are the means over those that have one.
    """
    if target.ndim > 1:
        each = [measure(t, y, weights, link, classify, family) for t, y in zip(scores.T, target.T, strict=True)]
        known = {name: [one[name] for one in each if not np.isnan(one[name])] for name in each[0]}
        return {name: float(np.mean(values)) if values else np.nan for name, values in known.items()}
    if not classify:
        return {"r2": _r2(links.values(scores, link), target, weights), **family.figures(scores, target, weights)}
    accuracy = float(np.average(links.class_indices(scores) == target, weights=weights))
    if scores.ndim == 1:
        return {"accuracy": accuracy, "auc": _auc(scores, target == 1, weights)}
    ranks = links.probabilities(scores) if link == "logit" else scores
    present = np.unique(target[weights > 0]).astype(int)
    return {"accuracy": accuracy, "auc": float(np.mean([_auc(ranks[:, k], target == k, weights) for k in present]))}


def describe(figures: Mapping[str, float | None]) -> str:
    known = {NAMES.get(key, key): value for key, value in figures.items() if key != "rows" and value is not None}
    shown = ", ".join(f"{name} {value:.4g}" for name, value in known.items() if not np.isnan(value))
    return f"{shown or 'no score'} on {figures['rows']:,} row{'s' * (figures['rows'] != 1)}"


def squared_errors(predicted: Any, target: Any, weights: Any) -> Any:
    """Σ weight·(predicted − target)² for each model. `predicted` is (rows,), or (models, rows)."""
    return (predicted - target) ** 2 @ weights


def _auc(scores: np.ndarray, positive: np.ndarray, weights: np.ndarray) -> float:
    """The chance that a positive row outscores a negative one. A tie counts half."""
    level = np.unique(scores, return_inverse=True)[1]
    positives, negatives = np.bincount(level, weights * positive), np.bincount(level, weights * ~positive)
    pairs = positives.sum() * negatives.sum()
    return float(positives @ (negatives.cumsum() - negatives / 2) / pairs) if pairs else np.nan


def _r2(predicted: np.ndarray, target: np.ndarray, weights: np.ndarray) -> float:
    if np.ptp(target[weights > 0]) == 0:
        return np.nan
    spread = weights @ (target - np.average(target, weights=weights)) ** 2
    return float(1 - squared_errors(predicted, target, weights) / spread)
