"""The master's side of one problem, as any method takes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torch_adadmm.certificates.certificate import Certifier
from torch_adadmm.linalg.factor import MAX_MATRIX
from torch_adadmm.objectives.base import Evidence
from torch_adadmm.objectives.holdings import Holdings
from torch_adadmm.penalties import Penalty
from torch_adadmm.working_sets.convex import AllCoordinates, WorkingSet


@dataclass(frozen=True)
class CurvatureHints:
    """What is known of the Hessians before the run."""

    typical: Tensor  # the size of the diagonal of Σfᵢ's
    max_matrix: int = MAX_MATRIX  # the most variables for which a matrix pays
    ridge: float = 0.0  # the penalty's typical curvature
    negative: float = 0.0  # the size of the most negative eigenvalue of any fᵢ's
    squares: Tensor | None = None  # Σ weight·a² of each coordinate, if the rows' dual variables can be ascended


@dataclass(frozen=True)
class Shape:
    """What Newton's method needs to know of a linear model."""

    convex: bool  # the loss
    quadratic: bool
    smooth: bool
    piecewise: bool  # it can be smoothed
    separable: bool  # the loss tends to 0 without reaching it
    columns: int
    intercepts: int
    shifts: Callable[[], Tensor]  # of each coordinate, the centre of its column
    max_matrix: int
    holdings: Callable[[], Holdings]


@dataclass(frozen=True)
class Readout:
    """How the solver's vector is shown and saved."""

    coefficients: int  # how many of the model's first coordinates count towards `nonzeros`
    # From a model to a form that does not depend on the solver's settings, and from that to a consensus.
    to_saved: Callable[[Tensor], Tensor] = Tensor.clone
    from_saved: Callable[[Tensor], Tensor] = Tensor.clone
    saved_size: int | None = None  # if it is not that of the consensus
    # From a point to the coefficients and the intercepts, where this solve alone gives the run's model.
    as_model: Callable[[Tensor], tuple[np.ndarray, np.ndarray]] | None = None
    # More scalars for the observer, from those of an update. With them, no update goes unrecorded.
    extra_scalars: Callable[[dict[str, float]], dict[str, float]] | None = None
    rows: int = 1  # the model is a stack of so many, each with its own `coefficients` first


@dataclass(frozen=True)
class Task:
    penalty: Penalty
    certifier: Certifier
    start: Tensor
    curvature: CurvatureHints
    readout: Readout
    evidence: Sequence[Evidence] | None = None  # at the start, if it is known already
    working_set: WorkingSet | None = None
    shape: Shape | None = None  # if Newton's method can work on it
    spare_working_set: WorkingSet | None = None  # for a proof on the side, whether or not the run has one

    @property
    def scope(self) -> AllCoordinates:
        return self.working_set or AllCoordinates(self.penalty)
