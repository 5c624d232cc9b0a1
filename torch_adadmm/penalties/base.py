"""What the master needs of h. Vectors are float64, on the CPU."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
import torch
from torch import Tensor

# What a solver of the master's subproblem may assume of h, beyond its prox.
Structure = Literal[
    "prox",  # nothing
    "zero",  # h = 0
    "weighted_l1",  # it has the weights `l1` and `l2` and the `box` of an elastic net
    "faces",  # it is PiecewiseSmooth
    "folded",  # it has the `fold` of a folded concave penalty
    "any_norm",  # it has `prox_in_norm`
]


@dataclass(frozen=True)
class Terms:
    """What the user asked for, one entry a coordinate. An intercept comes last, with no weight and no bound."""

    l1: Tensor
    l2: Tensor
    intercepts: int = 0  # how many coordinates
    bounds: tuple[Tensor, Tensor] | None = None
    groups: Tensor | None = None  # numbered from 0
    outputs: int = 1  # each has a coefficient for every column, one output after another
    alpha: float = 1.0  # for a term that is not in l1 or l2

    def by_output(self, values: np.ndarray) -> np.ndarray:
        """A view of the coefficients' entries, with a row for each output."""
        return values[: len(values) - self.intercepts].reshape(self.outputs, -1)

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        if self.bounds is None:
            return np.full(len(self.l1), -math.inf), np.full(len(self.l1), math.inf)
        return self.bounds[0].numpy(), self.bounds[1].numpy()


@dataclass(frozen=True)
class Face:
    """f + h around a point. The face's variables are the smooth coordinates."""

    slope: Tensor  # its least subgradient, which is 0 at the optimum
    smooth: Tensor  # the coordinates along which it has a derivative

    def is_like(self, other: "Face") -> bool:
        """Whether it has the same variables."""
        return torch.equal(self.smooth, other.smooth)

    def along(self, v: Tensor) -> Tensor:
        """A slope, or each row of a matrix, along the face's variables."""
        return v[..., self.smooth]

    def sizes(self, v: Tensor) -> Tensor:
        """The most that `along` can give for a slope whose entries have these sizes."""
        return v[self.smooth]

    def squares(self, diagonal: Tensor) -> Tensor:
        """A diagonal matrix, on the face's variables."""
        return diagonal[self.smooth]

    def block(self, matrix: Tensor) -> Tensor:
        """A symmetric matrix, on the face's variables."""
        places = self.smooth.nonzero()[:, 0]
        return matrix[places][:, places]

    def variables(self, z: Tensor) -> Tensor:
        return z[self.smooth]

    def spread(self, u: Tensor) -> Tensor:
        """The direction in which the variables change by u."""
        return torch.zeros_like(self.slope).masked_scatter_(self.smooth, u)


def best_scaled(offset: float, low: float, high: float, conjugate: Callable[[float], float]) -> float:
    """About the greatest s·offset − conjugate(s) for s from low to high. A ridge makes that a parabola."""
    bottom = conjugate(low)
    if high == low:
        return low * offset - bottom
    top = conjugate(high)
    share = offset * (high - low) / (2 * (top - bottom)) if top > bottom else 1.0
    middle = low + share * (high - low)
    between = middle * offset - conjugate(middle) if 0 < share < 1 else -math.inf
    return max(low * offset - bottom, high * offset - top, between)


class Penalty(ABC):
    convex = True
    separable = False  # a sum of one term for each coordinate
    has_dual = False  # `lower_bound` is implemented, and can reach the optimum
    compact = False  # its domain is bounded
    is_ridge = False  # it is ½Σ l2ⱼ·zⱼ², without bounds
    has_faces = False  # it is PiecewiseSmooth, or its tangents are, so that Newton's method can work on it
    structure: Structure = "prox"

    @abstractmethod
    def value(self, z: Tensor) -> float: ...

    @abstractmethod
    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """argmin h(z) + Σ (zⱼ − vⱼ)² / (2·stepⱼ), for one step, or one per coordinate from `prox_diagonal`."""

    def project(self, z: Tensor) -> Tensor:
        """The nearest point in the domain of h, outside which `value` means nothing."""
        return self.prox(z, z.new_tensor(1e-100))

    def prox_diagonal(self, diagonal: Tensor) -> Tensor:
        """The least diagonal above this one whose reciprocal `prox` takes as its step."""
        return diagonal.max()

    def lower_bound(self, offset: float, slope: Tensor) -> float:
        """A lower bound on min f + h, given that f(z) ≥ max(0, offset + slope·z) for all z."""
        raise NotImplementedError


class ModelPenalty(Penalty):
    """A penalty that `problem.penalty` can choose, by the name of its file."""

    settings: ClassVar[tuple[str, ...]] = ()  # the problem's keys that `build` takes after the terms
    restrictable = True  # it has `restricted`, which a working set needs
    couples_targets = False  # several targets are one problem under it

    @classmethod
    def check(cls, *settings: Any) -> None:
        """Raises InputError for settings that no data could make right."""

    @classmethod
    @abstractmethod
    def build(cls, terms: Terms, *settings: Any) -> "ModelPenalty":
        """Raises InputError for terms that it does not take. It may give a simpler penalty that has the same values."""

    @abstractmethod
    def kkt_violation(self, slope: Tensor) -> Tensor:
        """For each coordinate at 0, the slope over the one at which it would leave 0."""

    def violation_at(self, z: Tensor, slope: Tensor) -> Tensor:
        """The same for the zeros of z, given its other coordinates."""
        return self.kkt_violation(slope.masked_fill(z != 0, math.inf))

    @abstractmethod
    def restricted(self, coordinates: Tensor) -> Self:
        """The penalty on some coordinates, with the others at 0."""


class PiecewiseSmooth(ModelPenalty):
    """A convex penalty that is smooth between its kinks, which lets Newton's method work on it."""

    has_faces = True
    structure: Structure = "faces"
    ties = False  # its kinks lie where coordinates are tied. It is Tying, and no sum over groups of coordinates.
    flat_faces = True  # its curvature is the same everywhere

    @abstractmethod
    def unbounded(self) -> Tensor:
        """The coordinates that can grow without end at no cost."""

    def dead_zone(self, coordinates: Tensor) -> float:
        """A slope that moves none of the other coordinates from 0, or 0 unless h is separable and even in each."""
        return 0.0

    @abstractmethod
    def face(self, z: Tensor, slope: Tensor) -> Face:
        """Given the slope of f."""

    @abstractmethod
    def curvature(self, z: Tensor) -> Tensor:
        """A diagonal that is at least the Hessian of h on its face."""

    def curvature_root(self, z: Tensor) -> Tensor:
        """An R whose RᵀR is that Hessian."""
        return self.curvature(z).sqrt().diag()

    def face_hessian(self, z: Tensor, face: Face) -> Tensor:
        """That Hessian, on the face's variables."""
        return face.squares(self.curvature(z)).diag()

    def leaving(self, face: Face, direction: Tensor) -> Tensor:
        """The part of a direction that leaves kinks downhill only."""
        return direction * (face.smooth | (direction * face.slope < 0))

    @abstractmethod
    def kinks(self, z: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        """For each coordinate, the length of step at which it meets a kink, and its value there."""

    def stepped(self, z: Tensor, direction: Tensor, length: float) -> Tensor:
        """Each coordinate stops at the first kink that it meets."""
        reach, kinks = self.kinks(z, direction)
        return kinks.where(reach <= length, z.add(direction, alpha=length))
