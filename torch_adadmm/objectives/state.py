"""What an objective learns from round to round, for another holder of the same rows to go on with.

Every tensor is a copy, on any device. The remembered curvature is left out: it only damps the next metric.
"""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class MultiplierState:
    """Of the method of multipliers: one for each row of a hinge, or for each column of a split by features."""

    multipliers: Tensor
    sharpness: float


@dataclass(frozen=True)
class SweepState:
    """Which rows the next sweeps of coordinate ascent visit, and in what order."""

    count: int
    violation: float
    rests: Tensor


@dataclass(frozen=True)
class AscentState:
    slopes: Tensor
    metric: Tensor
    sweeps: SweepState | None = None  # the kernel's twin has none


@dataclass(frozen=True)
class LinearState:
    """A run that has passed from dual ascent to another local solver has both."""

    loss: MultiplierState | None
    ascent: AscentState | None


STATE_TYPES = (MultiplierState, SweepState, AscentState, LinearState)
