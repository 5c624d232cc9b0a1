"""One matrix C that stands for the Hessians of many targets, each up to a factor of its own."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_adadmm.curvature.base import Curvature
from torch_adadmm.linalg.factor import Inverse, shifted

PANEL = 256  # rows


@dataclass
class Rooted(Curvature):
    """RᵀR, for an R of fewer rows than columns."""

    root: Tensor
    squares: Tensor  # its diagonal

    def times(self, v: Tensor) -> Tensor:
        return (v @ self.root.T) @ self.root

    def diagonal(self) -> Tensor:
        return self.squares


def _row_gram(root: Tensor, ridge: Tensor) -> Tensor:
    """The lower triangle of R·ridge⁻¹·Rᵀ, which is all that a factorisation reads."""
    gram = root.new_zeros(len(root), len(root))
    for start in range(0, len(root), PANEL):
        end = start + PANEL
        gram[start:end, :end] = (root[start:end] / ridge) @ root[:end].T
    return gram


@dataclass
class Spectral:
    """C in units in which a ridge is the identity: the eigenvalues, and the eigenvectors as rows. Others are 0."""

    units: Tensor
    spectrum: Tensor
    basis: Tensor

    @classmethod
    def of(cls, curvature: Curvature, ridge: Tensor) -> "Spectral":
        units = ridge.rsqrt()
        if not isinstance(curvature, Rooted):
            spectrum, vectors = torch.linalg.eigh(curvature.matrix() * units * units[:, None])
            return cls(units, spectrum.clamp_(min=0), vectors.T)
        spectrum, vectors = torch.linalg.eigh(_row_gram(curvature.root, ridge))
        kept = spectrum > 1e-14 * spectrum[-1]
        return cls(units, spectrum[kept], (vectors[:, kept] * spectrum[kept].rsqrt()).T @ curvature.root * units)

    def solve(self, factors: Tensor, v: Tensor) -> Tensor:
        """(factor·C + ridge)⁻¹·v for each row."""
        v, stiffness = v * self.units, factors.outer(self.spectrum)
        if len(self.basis) == v.shape[1]:
            return ((v @ self.basis.T).div_(stiffness.add_(1)) @ self.basis).mul_(self.units)
        return v.addmm_((v @ self.basis.T).mul_(stiffness / (stiffness + 1)), self.basis, alpha=-1).mul_(self.units)


@dataclass
class Repeated(Curvature):
    """A multiple of C for each target, on one vector that holds their coefficients in turn."""

    shared: "Shared"
    factors: Tensor

    def times(self, v: Tensor) -> Tensor:
        return self.shared.curvature.times(v.view(len(self.factors), -1)).mul_(self.factors[:, None]).flatten()

    def diagonal(self) -> Tensor:
        return self.factors.outer(self.shared.diagonal).flatten()

    def largest_eigenvalue(self, scale: Tensor) -> float:
        """`scale` gives it a unit diagonal."""
        return self.shared.coupling


class Shared:
    """C, with what is worth working out only once."""

    def __init__(self, curvature: Curvature, ridge: Tensor) -> None:
        self.curvature, self._ridge = curvature, ridge
        diagonal = curvature.diagonal()
        self.diagonal = torch.where(diagonal > 0, diagonal, 1.0)  # an empty column has no slope, so any will do

    def inverse(self, factor: float) -> Inverse | None:
        """Applies (factor·C + ridge)⁻¹ to each row. None if rounding leaves that indefinite."""
        ridge = self._ridge / factor
        if not isinstance(self.curvature, Rooted):
            lower, failed = torch.linalg.cholesky_ex(shifted(self.curvature.matrix(), ridge))
            return None if failed else lambda v: torch.cholesky_solve(v.T, lower).T.div_(factor)
        root, units = self.curvature.root, self._ridge.reciprocal()
        lower, failed = torch.linalg.cholesky_ex(shifted(_row_gram(root, ridge), 1.0))

        def by_woodbury(v: Tensor) -> Tensor:
            inner = torch.cholesky_solve(root @ (v * units).T, lower).T
            return v.addmm(inner, root, alpha=-factor).mul_(units)

        return None if failed else by_woodbury

    @cached_property
    def spectral(self) -> Spectral:
        return Spectral.of(self.curvature, self._ridge)

    @cached_property
    def coupling(self) -> float:
        """The largest eigenvalue at a unit diagonal."""
        return max(1.0, Curvature.largest_eigenvalue(self.curvature, self.diagonal.rsqrt()))
