"""From a model's scores t = x·w + b + offset to what it predicts. Scores are (rows,), or (rows, outputs)."""

from typing import Any

import numpy as np

from torch_adadmm.errors import InputError

INVERSES: dict[str, Any] = {"identity": np.asarray, "log": np.exp, "logit": lambda t: 1 / (1 + np.exp(-t))}


def scores_of(features: Any, coef: np.ndarray, intercept: np.ndarray, offsets: np.ndarray | None = None) -> np.ndarray:
    scores = np.asarray(features.astype(np.float64, copy=False) @ coef.T) + intercept
    return scores if offsets is None else (scores.T + offsets).T


def check_exposed(scores: np.ndarray, link: str, holder: object) -> None:
    """An exposure of 0 gives a score of −∞, which a link turns into a prediction of 0."""
    if link == "identity" and np.isneginf(scores).any():
        raise InputError(
            f"{holder} has an exposure of 0, whose logarithm this model would add to its prediction. "
            "Make it positive, or remove the row."
        )


def values(scores: np.ndarray, link: str) -> np.ndarray:
    with np.errstate(over="ignore"):
        return INVERSES[link](scores)


def class_indices(scores: np.ndarray) -> np.ndarray:
    return (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(1)


def probabilities(scores: np.ndarray) -> np.ndarray:
    """(rows, classes): the softmax of the scores, which for two classes are 0 and t."""
    logits = np.column_stack([np.zeros_like(scores), scores]) if scores.ndim == 1 else scores
    odds = np.exp(logits - logits.max(1, keepdims=True))
    return odds / odds.sum(1, keepdims=True)
