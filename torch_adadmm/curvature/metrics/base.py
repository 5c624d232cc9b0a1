"""What ADMM needs of a curvature that is its metric: a worker fits it, and the master sums those of all."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

import torch
from torch import Tensor

from torch_adadmm.curvature.base import Curvature


class Hessian(Protocol):
    """The curvature that a metric is fitted to. Each form is worked out when it is asked for."""

    @property
    def diagonal(self) -> Callable[[], Tensor]: ...

    @property
    def matrix(self) -> Callable[[], Tensor]: ...


class Metric(Curvature):
    """One worker's Pᵢ, or the master's ΣPᵢ."""

    adapts: ClassVar[bool] = True  # it follows the Hessian

    @classmethod
    @abstractmethod
    def fit(cls, hessian: Hessian) -> "Metric": ...

    def adjusted(self, factor: float = 1.0, shift: Tensor | float = 0.0) -> "Metric":
        """factor·(P + diag(shift))"""
        return Sum((self,), shift, factor)

    def revision(self, before: Self) -> "Metric":
        """What the master needs, to put this in the place of `before` in its sum. It may overwrite `before`."""
        return self

    def summed(self, total: "Metric | None", worker: int) -> "Metric":
        """The master's sum, after this revision or first metric of a worker. It may overwrite `total`."""
        terms = list(total.terms) if isinstance(total, Sum) else []
        terms += [None] * (worker + 1 - len(terms))
        return Sum((*terms[:worker], self, *terms[worker + 1 :]))


@dataclass(frozen=True)
class Sum(Metric):
    """factor·(Σ terms + diag(shift)), known only by its products."""

    terms: tuple[Metric | None, ...]
    shift: Tensor | float = 0.0
    factor: float = 1.0

    @classmethod
    def fit(cls, hessian: Hessian) -> Metric:
        raise TypeError("a sum is made of metrics")

    def times(self, v: Tensor) -> Tensor:
        return self.factor * sum((term.times(v) for term in self.terms if term), self.shift * v)

    def diagonal(self) -> Tensor:
        first, *others = (term.diagonal() for term in self.terms if term)
        return self.factor * sum(others, first + self.shift)

    def tensors(self) -> dict[str, Tensor]:
        return {"diagonal": self.diagonal()}

    def copied(self, device: torch.device) -> Self:
        shift = self.shift.to(device, copy=True) if isinstance(self.shift, Tensor) else self.shift
        return replace(self, terms=tuple(term and term.copied(device) for term in self.terms), shift=shift)


@dataclass(frozen=True)
class Additive(Metric):
    """Held as one tensor. Workers send differences of it, so the master holds one tensor however many they are."""

    values: Tensor

    axes: ClassVar[int]

    def times(self, v: Tensor) -> Tensor:
        return self.values * v

    def diagonal(self) -> Tensor:
        return self.values

    def adjusted(self, factor: float = 1.0, shift: Tensor | float = 0.0) -> Metric:
        return type(self)(factor * (self.values + shift))

    def largest_eigenvalue(self, scale: Tensor) -> float:
        return float((self.values * scale.square()).max())

    def revision(self, before: Self) -> Metric:
        return type(self)(torch.sub(self.values, before.values, out=before.values))

    def summed(self, total: Metric | None, worker: int) -> Metric:
        if isinstance(total, Additive):
            total.values.add_(self.values)
        return total or type(self)(self.values.clone())

    def has_size(self, size: int) -> bool:
        values = self.values
        return isinstance(values, Tensor) and values.shape == (size,) * self.axes and values.dtype == torch.float64
