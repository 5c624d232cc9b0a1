"""From the folds' held-out losses, which are (folds, alphas), to a choice of alpha."""

import math

import numpy as np


def choose_alpha(alphas: np.ndarray, losses: np.ndarray, rule: str = "best") -> int:
    """Its place in `alphas`, which may be in any order. For scores that are to be high, pass their negatives.

    "best" has the least mean loss. "one_se" is the largest alpha whose mean is within one standard error of that.
    """
    means = np.where(np.isnan(losses).any(0), np.inf, losses.mean(0))
    best = int(means.argmin())
    if rule == "best" or not math.isfinite(means[best]):
        return best
    within = means <= means[best] + standard_errors(losses)[best]
    return int(np.where(within, alphas, -np.inf).argmax())


def deviations(losses: np.ndarray) -> np.ndarray:
    """The sample standard deviation over the folds, or 0 for a single fold."""
    with np.errstate(invalid="ignore", over="ignore"):  # a log link's held-out loss may overflow
        return losses.std(0, ddof=min(1, len(losses) - 1))


def standard_errors(losses: np.ndarray) -> np.ndarray:
    return deviations(losses) / math.sqrt(len(losses))
