"""What the folded concave penalties, MCP and SCAD, have in common."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.linalg.lazy import Lazy
from torch_adadmm.penalties.base import ModelPenalty, Terms
from torch_adadmm.penalties.elastic_net import ElasticNet
from torch_adadmm.penalties.folded import Fold

LARGEST = 1e150  # of λ and of the concavity, whose product must not overflow. Either is as good as infinite.


@dataclass(frozen=True, eq=False)
class FoldedConcave(ModelPenalty):
    """Σ p(|zⱼ|) + ½·l2ⱼ·zⱼ² within the bounds, where p starts as l1ⱼ·|zⱼ| and levels off at concavity·l1ⱼ."""

    net: ElasticNet  # its tangent at 0
    concavity: float
    intercepts: int

    convex, separable, settings = False, True, ("concavity",)
    has_faces, structure = True, "folded"
    usual_concavity: ClassVar[float]

    @staticmethod
    @abstractmethod
    def knee() -> float:
        """The size, over l1ⱼ, up to which p is the L1 penalty."""

    @classmethod
    def check(cls, *settings: Any) -> None:
        (concavity,), least = settings, cls.knee() + 1
        if concavity is not None and not (isinstance(concavity, Real) and least < float(concavity) < math.inf):
            raise InputError(
                f"problem.concavity must be a number above {least:g} for {cls.__name__}, not {concavity!r}. "
                f"The usual one is {cls.usual_concavity:g}."
            )

    @classmethod
    def build(cls, terms: Terms, *settings: Any) -> ModelPenalty:
        net = ElasticNet.build(replace(terms, l1=terms.l1.clamp(max=LARGEST)))
        if not terms.l1.any():
            return net
        return cls(net, min(settings[0] or cls.usual_concavity, LARGEST), terms.intercepts)

    @Lazy
    def fold(self) -> Fold:
        l1 = self.net.l1
        lower, upper = self.net.bounds or (torch.full_like(l1, -math.inf), torch.full_like(l1, math.inf))
        return Fold(l1.numpy(), lower.numpy(), upper.numpy(), self.knee(), self.concavity)

    def value(self, z: Tensor) -> float:
        return float(self.values(z).sum())

    def values(self, z: Tensor) -> Tensor:
        return torch.from_numpy(self.fold.values(z.numpy())).addcmul_(self.net.l2 * z, z, value=0.5)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        damping = 1 + step * self.net.l2
        return torch.from_numpy(self.fold.prox((v / damping).numpy(), (damping / step).numpy()))

    def project(self, z: Tensor) -> Tensor:
        return self.net.project(z)

    def prox_diagonal(self, diagonal: Tensor) -> Tensor:
        return diagonal

    def kkt_violation(self, slope: Tensor) -> Tensor:
        return self.net.kkt_violation(slope)

    def kinks(self, z: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        return self.net.kinks(z, direction)

    def restricted(self, coordinates: Tensor) -> Self:
        return replace(self, net=self.net.restricted(coordinates))

    def stiffened(self, factor: float) -> Self:
        """With λ times a factor."""
        return replace(self, net=replace(self.net, l1=factor * self.net.l1))

    def tangent(self, z: Tensor) -> ElasticNet:
        """Zou and Li's local linear approximation. But for a constant, it touches h at z and lies above it."""
        weights = torch.from_numpy(self.fold.slopes(z.numpy()))
        return ElasticNet.build(Terms(weights, self.net.l2, self.intercepts, self.net.bounds))

    def least_subgradient(self, z: Tensor, slope: Tensor) -> Tensor:
        """Of f + h, given the slope of f. It is 0 at a stationary point."""
        return replace(self.net, l1=torch.from_numpy(self.fold.slopes(z.numpy()))).face(z, slope).slope
