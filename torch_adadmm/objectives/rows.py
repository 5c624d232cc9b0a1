"""What Newton's method needs of an fᵢ that is a sum over rows, beyond what ADMM does."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_adadmm.curvature.block_diagonal import BlockDiagonal
from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.rates import CPU, Rates, rates_of
from torch_adadmm.objectives.base import LocalObjective, Plane

MARGIN = 0.99  # of the way to the end of its range that a row's slope may go, so that rounding cannot carry it beyond
PRODUCT_SPEED = 10  # a multiplication within a product of matrices is this many times as cheap as an entry of a pass
SPARSE_COST = 3  # and a sparse entry is this many times as dear
ROW_COST = 20
LISTING = 10
WORTH_ROUNDING = 2e6  # multiplications in a pass. With fewer, the precise pass at the end costs more than is saved.


@dataclass(frozen=True)
class Sample:
    value: float  # of the smoothed fᵢ. The plane has the true one.
    plane: Plane


@dataclass(frozen=True)
class Costs:
    """In the time that a core of a CPU takes for one entry of a dense pass."""

    evaluation: float
    sampled_hessian: float
    exact_hessian: float
    root: float  # of the Hessian, by a QR factorisation of the rows
    weight: float  # the worker's share of the rows
    rows: int
    pairs: float  # of stored entries that share a row, or infinity if the data is dense
    outputs: int = 1  # that share a block of columns of a BlockDiagonal, or 0 if they cannot
    rates: Rates = CPU  # of the worker's device
    rounding: float = 0.0  # as a RowObjective's

    @classmethod
    def of(cls, features: Features, sample: int | None, weight: float) -> "Costs":
        matrix, rates = features.matrix, rates_of(features.matrix.device)
        rows, products = matrix.shape[0], matrix.shape[0] * features.size**2 / (2 * PRODUCT_SPEED)
        full, losses = products / rates.double, ROW_COST * rows / rates.stream
        if matrix.dense:
            evaluation, exact, pairs = matrix.entries / rates.stream + losses, full, math.inf
            sampled = full if sample is None else products / rates.single * min(1, sample / rows) / 2 + losses
        else:
            evaluation, pairs = SPARSE_COST * matrix.entries / rates.stream + losses, matrix.pairs
            sampled = exact = min(pair_cost(rates) * pairs, full) + losses
        waits = matrix.transfer  # it overlaps the work, and a sample of rows is fetched on its own
        evaluation, exact = max(evaluation, waits), max(exact, waits)
        sampled = max(sampled, waits * (1 if sample is None else min(1, sample / max(1, rows))))
        return cls(evaluation, sampled, exact, 6 * full, weight, rows, pairs, rates=rates)


def rounding_of(precision: float, multiplications: int) -> float:
    return precision if precision > torch.finfo(torch.float64).eps and multiplications > WORTH_ROUNDING else 0.0


def pair_cost(rates: Rates) -> float:
    """Of adding a product of two sparse entries to a matrix. A GPU lists the pairs, and then scatters them."""
    return SPARSE_COST * (1 if rates == CPU else LISTING) / rates.stream


class Table(NamedTuple):
    """The rows that have weight, dense."""

    rows: Tensor
    target: Tensor
    weights: Tensor
    products: Tensor  # of each pair of a row's entries
    used: Tensor  # their places among all the rows

    @classmethod
    def of(cls, features: Features, target: Tensor, weights: Tensor) -> "Table":
        used = weights.nonzero()[:, 0]
        rows = features.rows(used)
        return cls(rows, target[used], weights[used], (rows[:, :, None] * rows[:, None]).flatten(1), used)


@dataclass(frozen=True)
class Corrected:
    """A plane beneath fᵢ, from the slopes that a Newton step predicts for the rows. Void if some are infeasible."""

    value: float  # of fᵢ at the step's end
    level: float  # of the plane there
    slope: Tensor  # along all coordinates
    infeasible: int  # rows whose predicted slope no line beneath their loss has
    noise: float  # the variance that rounding the predictions gives the value
    floor: float  # the value that rounding alone leaves of a perfect fit
    radius: Tensor | None = None  # as a Plane's


class Expansion(ABC):
    """fᵢ to second order at a point, along some coordinates.

    A row whose slope is at the end of its range is pinned: it counts as a line, which lies beneath its loss.
    """

    @abstractmethod
    def slope(self) -> Tensor: ...

    @abstractmethod
    def slope_sizes(self) -> Tensor:
        """Of each coordinate, about the sum of the sizes of the terms in its slope."""

    @abstractmethod
    def gram(self) -> Tensor:
        """The Hessian."""

    @abstractmethod
    def roots(self) -> Iterator[Tensor]:
        """Blocks of rows whose Gram matrix is the Hessian."""

    @abstractmethod
    def pin(self, step: Tensor) -> None:
        """Pins the rows that a step makes dual-infeasible."""

    @abstractmethod
    def corrected(self, step: Tensor, end: Tensor, shift: float) -> Corrected:
        """`shift` is the size of the terms that centring has moved into the intercept."""


class RowObjective(LocalObjective):
    coordinates: Tensor | None = None
    rounding = 0.0  # of a rough pass, which multiplies in the data's own precision, if such passes pay
    precise = True  # `sample`, `values` and the Hessians multiply in double precision. An expansion always does.
    _held: Tensor | None = None  # `coordinates` when it was last asked to hold them
    _named: Tensor | None = None  # the working set as the latest request had it, on the host or on a device

    def hold(self, coordinates: Tensor | None) -> None:
        """Restricts it unless it is so already. Every request names the working set, so this must cost no transfer."""
        named, self._named = self._named, coordinates
        if coordinates is None or self.coordinates is None:
            same = coordinates is self.coordinates
        else:
            known = named if named is not None and self._held is self.coordinates else self.coordinates
            same = coordinates is known or torch.equal(coordinates.to(known.device), known)
        if not same:
            self.restrict(None if coordinates is None else coordinates.to(self.device))
        self._held = self.coordinates

    def smooth(self, smoothing: float) -> None:
        """Rounds off the loss's kink from now on, if it has one. 0 ends that."""

    @abstractmethod
    def sample(self, x: Tensor, whole: bool) -> Sample:
        """The slope is along all coordinates if `whole`, and else along the working set."""

    @abstractmethod
    def values(self, x: Tensor, direction: Tensor, lengths: Tensor) -> Tensor: ...

    @abstractmethod
    def costs(self) -> Costs: ...

    @abstractmethod
    def hessian(self, x: Tensor, damping: float, boost: float, taken: float = 1.0) -> Tensor:
        """`damping` is the share of the loss's safe curvature to add. `boost` multiplies the size of a sample.

        `taken` is the length of the step that led here, which a barrier's dual estimates follow.
        """

    @abstractmethod
    def expansions(self, points: Tensor, dampings: Tensor) -> tuple[Tensor, ...]:
        """For a small table. At each point: the smoothed and the true value, the tangent, and the Hessian."""

    @abstractmethod
    def block_diagonal(self, x: Tensor, damping: float, block: Tensor | None) -> BlockDiagonal: ...

    @abstractmethod
    def expansion(self, x: Tensor, chosen: Tensor | None) -> Expansion:
        """Along the chosen places in x, or all."""
