"""From the folds' held-out losses to a choice of alpha. A fold counts by the weight that it holds out, as in glmnet.

Losses are (folds, alphas) and weights (folds,), or both have a last axis for the targets. No weights are equal ones.
"""

from typing import Any

import numpy as np

RISING = 3  # alphas in a row
CLEARLY = 2.0  # standard errors of the folds' differences
LEAST_RISE = 0.003  # of the best loss. One validation set has no standard error.


def choose_alpha(alphas: np.ndarray, losses: np.ndarray, rule: str = "best", weights: np.ndarray | None = None) -> Any:
    """Its place in `alphas`, which may be in any order. For scores that are to be high, pass their negatives.

    "best" has the least mean loss. "one_se" is the largest alpha whose mean is within one standard error of that.
    """
    means = _ranked(mean_losses(losses, weights))
    best = means.argmin(0)
    if rule == "best":
        return best
    limit = np.take_along_axis(means + standard_errors(losses, weights), best[None], 0)
    return np.where(np.isfinite(limit[0]), np.where(means <= limit, alphas, -np.inf).argmax(0), best)[()]


def has_turned(losses: np.ndarray, weights: np.ndarray) -> bool:
    """Whether, along descending alphas of one target, the last is clearly worse than the best, and still worsening."""
    means = mean_losses(losses, weights)
    best = int(_ranked(means).argmin())
    if len(means) <= best + RISING or not (np.diff(means[-1 - RISING :]) > 0).all():
        return False
    error = standard_errors(losses[:, -1:] - losses[:, best, None], weights)[0]
    return bool(means[-1] - means[best] > max(CLEARLY * error, LEAST_RISE * abs(means[best])))


def mean_losses(losses: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    if weights is None:
        return losses.mean(0)
    shares = (weights / np.maximum(weights.sum(0), np.finfo(float).tiny))[:, None]
    return (np.where(shares > 0, losses, 0) * shares).sum(0)


def standard_errors(losses: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Of the mean, or 0 for a single fold."""
    with np.errstate(invalid="ignore", over="ignore"):  # a log link's held-out loss may overflow
        variances = mean_losses((losses - mean_losses(losses, weights)) ** 2, weights)
    return np.sqrt(variances / np.maximum(_folds(losses, weights) - 1, 1))


def deviations(losses: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The sample standard deviation over the folds."""
    return standard_errors(losses, weights) * np.sqrt(_folds(losses, weights))


def _ranked(means: np.ndarray) -> np.ndarray:
    """NaN comes last."""
    return np.where(np.isnan(means), np.inf, means)


def _folds(losses: np.ndarray, weights: np.ndarray | None) -> Any:
    return len(losses) if weights is None else np.count_nonzero(weights, axis=0)
