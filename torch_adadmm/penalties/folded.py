"""The shape that MCP and SCAD share, in numpy: a search makes many small calls, for which torch is too slow."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Fold:
    """Terms p(|xⱼ|) within a box. The slope of p is λ up to knee·λ, falls in a line to 0 at end·λ, and stays 0."""

    l1: np.ndarray  # λ
    lower: np.ndarray
    upper: np.ndarray
    knee: float
    end: float

    @property
    def concavity(self) -> float:
        """−p″ while the slope falls."""
        return 1 / (self.end - self.knee)

    def on(self, coordinates: np.ndarray) -> Self:
        return replace(self, l1=self.l1[coordinates], lower=self.lower[coordinates], upper=self.upper[coordinates])

    def values(self, x: np.ndarray) -> np.ndarray:
        size = np.minimum(np.abs(x), self.end * self.l1)
        return self.l1 * size - 0.5 * self.concavity * np.square(np.maximum(size - self.knee * self.l1, 0))

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(self.concavity * (self.end * self.l1 - np.abs(x)), 0), self.l1)

    def is_bent(self, x: np.ndarray) -> np.ndarray:
        size = np.abs(x)
        return (self.knee * self.l1 < size) & (size < self.end * self.l1)

    def is_free(self, x: np.ndarray) -> np.ndarray:
        """Off the kinks, which are 0 and the bounds."""
        return ((x != 0) | (self.l1 == 0)) & (self.lower < x) & (x < self.upper)

    def clipped(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def prox(self, v: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """The global argmin of p(|x|) + ½·curvature·(x − v)², for any positive curvature."""
        size, excess = np.abs(v), curvature - self.concavity
        shrunk, convex = size - self.l1 / curvature, excess > 0
        root = size - self.concavity * (self.end * self.l1 - size) / np.where(convex, excess, 1)
        only = self.clipped(np.copysign(np.maximum(np.minimum(np.maximum(root, shrunk), size), 0), v))
        if convex.all():
            return only
        # The middle piece is concave, so the least point is that of the piece before it or of the one after.
        near = self.clipped(np.copysign(np.minimum(np.maximum(shrunk, 0), self.knee * self.l1), v))
        far = self.clipped(np.copysign(np.maximum(size, self.end * self.l1), v))
        surplus = self.values(far) - self.values(near) + 0.5 * curvature * (far - near) * (far + near - 2 * v)
        return np.where(convex, only, np.where(surplus < 0, far, near))
