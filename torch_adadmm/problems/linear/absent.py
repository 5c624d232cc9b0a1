"""Models for rows in which some class has no weight.

The loss falls for ever as that class's intercept does, so there is no optimum to solve for. In the limit the class has
no coefficients, and the others share a softmax of their own.
"""

from collections.abc import Sequence

import numpy as np

from torch_adadmm.losses import Loss, Targets
from torch_adadmm.objectives.moments import Moments
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.result import Report

NEVER = -1e9  # the intercept of an absent class: beneath any score of another, and with a finite square in float32

Coefficients = tuple[np.ndarray, np.ndarray]  # (outputs, features), and the intercepts


def present_classes(moments: Moments) -> tuple[int, ...]:
    return tuple(k for k, weight in enumerate(moments.class_weights) if weight > 0)


def limit_of(loss: Loss, targets: Targets) -> float | None:
    """The score that a regression tends to, if its targets are all at the edge of its link's range."""
    if loss.classifies or loss.link == "identity" or targets.low != targets.high:
        return None
    return NEVER if targets.high == 0 else -NEVER if targets.low == 1 and loss.link == "logit" else None


def among_all(model: Coefficients, present: Sequence[int], classes: int) -> Coefficients:
    """A model of the present classes, with a row for every class."""
    if len(present) == classes:
        return model
    coef, intercept = np.zeros((classes, model[0].shape[1])), np.full(classes, NEVER)
    coef[list(present)], intercept[list(present)] = model
    return coef, intercept


class Certainty:
    """Stands for a problem whose rows all lie on one side. Its model is the same constant at every alpha."""

    def __init__(self, cluster: Cluster, moments: Moments, positive: int | None, limit: float | None = None) -> None:
        """`positive` is the class that stands against the rest, or None for the softmax. A regression has a `limit`."""
        self._cluster, self._width = cluster, len(moments.mean)
        weights = np.array(moments.class_weights if positive is None else [moments.class_weights[positive]])
        self._intercept = np.where(weights > 0, -NEVER, NEVER) if limit is None else np.array([limit])

    def alpha_max(self) -> float:
        return 0.0

    def model(self) -> Coefficients:
        return np.zeros((len(self._intercept), self._width)), self._intercept.copy()

    def report(self) -> Report:
        return Report(
            status="converged",
            message="A constant fits every row that has weight.",
            objective=0.0,
            gap=0.0,
            certificate="duality_gap",
            nonzeros=0,
            iterations=self._cluster.iterations,
            max_delay=0,
            **self._cluster.costs(),
        )
