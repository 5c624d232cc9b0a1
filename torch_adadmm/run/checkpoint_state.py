"""What a snapshot holds beyond its points: the work that does not follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

ITERATIONS = ("dual_ascent", "single_steps", "local_solves")


@dataclass(frozen=True)
class Proof:
    """Of one solve. The objective is that of its saved point, by which a later attempt knows the problem again."""

    objective: float
    bound: float  # beneath the optimum


@dataclass(frozen=True)
class Underway:
    """Where the latest solve of a hinge had got to."""

    solve: int
    iteration: str  # one of ITERATIONS
    tuning: float  # in their order: the stiffness, the barrier's weight, or the smoothing's sharpness
    point: np.ndarray  # the latest consensus, which need not be the best, in the saved form
    multipliers: np.ndarray | None = None  # of each row. With Newton's method they follow from the point.


@dataclass(frozen=True)
class Folds:
    """Of a cross-validation."""

    held_out_by: np.ndarray  # each row's fold
    alphas: np.ndarray
    losses: np.ndarray  # (folds, alphas)
    gaps: np.ndarray  # of each fold, the largest along its path; infinite until it is finished


@dataclass(frozen=True)
class CheckpointState:
    keys: np.ndarray  # a hash of each row, in the order of the other arrays over rows
    proofs: Mapping[int, Proof] = field(default_factory=dict)  # by the number of the solve
    underway: Underway | None = None
    folds: Folds | None = None
