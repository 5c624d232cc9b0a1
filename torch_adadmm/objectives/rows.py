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
from torch_adadmm.objectives.base import LocalObjective, Plane

MARGIN = 0.99  # of the way to the end of its range that a row's slope may go, so that rounding cannot carry it beyond
PRODUCT_SPEED = 10  # a multiplication within a product of matrices is this many times as cheap as an entry of a pass
SPARSE_COST = 3  # and a sparse entry is this many times as dear
ROW_COST = 20


@dataclass(frozen=True)
class Sample:
    value: float  # of the smoothed fᵢ. The plane has the true one.
    plane: Plane


@dataclass(frozen=True)
class Costs:
    """In entries of a dense pass."""

    evaluation: float
    sampled_hessian: float
    exact_hessian: float
    root: float  # of the Hessian, by a QR factorisation of the rows
    weight: float  # the worker's share of the rows
    rows: int
    pairs: float  # of stored entries that share a row, or infinity if the data is dense
    outputs: int = 1  # that share a block of columns of a BlockDiagonal, or 0 if they cannot

    @classmethod
    def of(cls, features: Features, sample: int | None, weight: float) -> "Costs":
        matrix = features.matrix
        rows, full = matrix.shape[0], matrix.shape[0] * features.size**2 / (2 * PRODUCT_SPEED)
        if not matrix.dense:
            exact = min(SPARSE_COST * matrix.pairs, full) + ROW_COST * rows
            return cls(
                SPARSE_COST * matrix.entries + ROW_COST * rows, exact, exact, 6 * full, weight, rows, matrix.pairs
            )
        sampled = full if sample is None else full * min(1, sample / rows) / 2 + ROW_COST * rows
        return cls(matrix.entries + ROW_COST * rows, sampled, full, 6 * full, weight, rows, math.inf)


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
    _held: tuple[Tensor, Tensor] | None = None  # a working set on the device, and its copy on the host

    def hold(self, coordinates: Tensor | None) -> None:
        """Restricts it unless it is so already. Every request names the working set, so the host compares them."""
        if coordinates is None or self.coordinates is None:
            same = coordinates is self.coordinates
        else:
            if self._held is None or self._held[0] is not self.coordinates:
                self._held = self.coordinates, self.coordinates.cpu()
            same = coordinates is self._held[1] or torch.equal(coordinates.cpu(), self._held[1])
        if not same:
            self._held = None if coordinates is None else (coordinates.to(self.device), coordinates.cpu())
            self.restrict(self._held[0] if self._held else None)

    def smooth(self, smoothing: float) -> None:
        """Rounds off the loss's kink from now on, if it has one. 0 ends that."""

    @abstractmethod
    def sample(self, x: Tensor, whole: bool) -> Sample:
        """In full precision. The slope is along all coordinates if `whole`, and else along the working set."""

    @abstractmethod
    def values(self, x: Tensor, direction: Tensor, lengths: Tensor) -> Tensor: ...

    @abstractmethod
    def costs(self) -> Costs: ...

    @abstractmethod
    def hessian(self, x: Tensor, damping: float, boost: float) -> Tensor:
        """`damping` is the share of the loss's safe curvature to add. `boost` multiplies the size of a sample."""

    @abstractmethod
    def expansions(self, points: Tensor, dampings: Tensor) -> tuple[Tensor, ...]:
        """For a small table. At each point: the smoothed and the true value, the tangent, and the Hessian."""

    @abstractmethod
    def block_diagonal(self, x: Tensor, damping: float, block: Tensor | None) -> BlockDiagonal: ...

    @abstractmethod
    def expansion(self, x: Tensor, chosen: Tensor | None) -> Expansion:
        """Along the chosen places in x, or all."""
