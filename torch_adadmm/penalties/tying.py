"""What the penalties share whose kinks lie where coordinates are tied."""

import math
from abc import abstractmethod
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.penalties.base import PiecewiseSmooth, best_scaled
from torch_adadmm.penalties.clusters import Clusters


class Tying(PiecewiseSmooth):
    """A piecewise linear norm or seminorm plus Σ ½·l2ⱼ·zⱼ², within a box. It is no sum over groups of coordinates."""

    ties = True

    l2: Tensor
    lower: np.ndarray
    upper: np.ndarray
    resolution = 0.0  # the relative difference up to which two coordinates count as tied

    @abstractmethod
    def _norm(self, z: np.ndarray) -> float: ...

    @abstractmethod
    def _minimum(self, stiffness: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """argmin norm(z) + Σ ½·stiffnessⱼ·zⱼ² − pullⱼ·zⱼ within the box, infinite where nothing holds it."""

    @abstractmethod
    def _scales(self, pull: np.ndarray) -> tuple[float, float]:
        """The greatest multiples of the pull, up to 1, that h can resist: without its ridge, and with it."""

    @abstractmethod
    def face(self, z: Tensor, slope: Tensor) -> Clusters: ...

    @abstractmethod
    def split(self, z: Tensor, slope: Tensor, noise: Tensor, diagonal: Tensor) -> Tensor:
        """A direction off the face that gains more than Σ noiseⱼ·|dⱼ|, or 0 if there is none.

        `slope` is the face's, and sums to 0 over each cluster. The direction gains at least Σ diagonalⱼ·dⱼ².
        """

    def drifts(self, z: Tensor) -> tuple[list[slice], Self]:
        """The runs of coordinates that can move together from z at no cost.

        Also a penalty with a dual that, beside any plane that is flat along them, has no greater least value.
        """
        return [], self

    def value(self, z: Tensor) -> float:
        return self._norm(z.numpy()) + 0.5 * float(self.l2 @ z.square())

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return torch.from_numpy(self._minimum((1 / step + self.l2).numpy(), (v / step).numpy()))

    def project(self, z: Tensor) -> Tensor:
        return torch.from_numpy(z.numpy().clip(self.lower, self.upper))

    def prox_diagonal(self, diagonal: Tensor) -> Tensor:
        return diagonal

    def curvature(self, z: Tensor) -> Tensor:
        return self.l2

    def lower_bound(self, offset: float, slope: Tensor) -> float:
        pull = -slope.numpy()

        def conjugate(scale: float) -> float:
            best = self._minimum(self.l2.numpy(), scale * pull)
            return (
                scale * float(pull @ best) - self.value(torch.from_numpy(best)) if np.isfinite(best).all() else math.inf
            )

        return best_scaled(offset, *self._scales(pull), conjugate) if np.isfinite(pull).all() else 0.0


def resisted(dual_norm: float) -> float:
    """The scale at which a pull of this dual norm is within the unit ball, whatever the rounding."""
    return 1 / max(1.0, float(dual_norm) * (1 + 5e-14))
