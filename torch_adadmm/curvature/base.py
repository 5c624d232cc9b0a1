"""What the algorithm needs of a metric. A kind gives the three abstract methods; the rest follow from products."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

import torch
from torch import Tensor

from torch_adadmm.linalg.factor import Inverse, cholesky_inverse
from torch_adadmm.linalg.fista import Proximable, QuadraticSolver, fista
from torch_adadmm.linalg.lanczos import leading_eigenpair


class Hessian(Protocol):
    """The curvature that a metric is fitted to. Each form is worked out when it is asked for."""

    @property
    def diagonal(self) -> Callable[[], Tensor]: ...

    @property
    def matrix(self) -> Callable[[], Tensor]: ...


class Metric(ABC):
    """One worker's Pᵢ, or the master's ΣPᵢ. A kind is a dataclass, and its fields are its form on the wire."""

    adapts: ClassVar[bool] = True  # it follows the Hessian
    elementwise: ClassVar[bool] = False  # it is zero off its diagonal
    whole: ClassVar[bool] = False  # it holds all of the Hessian, so that the master's update is a Newton step

    @classmethod
    @abstractmethod
    def fit(cls, hessian: Hessian) -> "Metric": ...

    @abstractmethod
    def times(self, v: Tensor) -> Tensor:
        """P·v, for one vector or for each row of a stack."""

    @abstractmethod
    def diagonal(self) -> Tensor: ...

    def matrix(self) -> Tensor:
        return self.times(torch.ones_like(self.diagonal()).diag())

    def adjusted(self, factor: float = 1.0, shift: Tensor | float = 0.0) -> "Metric":
        """factor·(P + diag(shift))"""
        return Sum((self,), shift, factor)

    def plus(self, other: "Metric") -> "Metric":
        return Sum((self, other))

    def inverse(self, other: "Metric") -> Inverse:
        """Applies (P + other)⁻¹."""
        return cholesky_inverse(self.plus(other).matrix())

    def preconditioner(self, other: "Metric") -> Inverse:
        """The same, where it need not be exact."""
        diagonal = self.diagonal() + other.diagonal()
        return lambda v: v / diagonal

    def restricted(self, coordinates: Tensor) -> Tensor:
        """The block on some coordinates, as a matrix."""
        return self.matrix()[coordinates[:, None], coordinates]

    def largest_eigenvalue(self, scale: Tensor) -> float:
        """Of diag(scale)·P·diag(scale), or a little more."""
        return leading_eigenpair(lambda v: scale * self.times(scale * v), len(scale))[0]

    def minimizer(self, penalty: Proximable) -> QuadraticSolver:
        """The prox of h in this norm."""
        return fista(self, penalty)

    def revision(self, before: Self) -> "Metric":
        """What the master needs, to put this in the place of `before` in its sum. It may overwrite `before`."""
        return self

    def summed(self, total: "Metric | None", worker: int) -> "Metric":
        """The master's sum, after this revision or first metric of a worker. It may overwrite `total`."""
        terms = list(total.terms) if isinstance(total, Sum) else []
        terms += [None] * (worker + 1 - len(terms))
        return Sum((*terms[:worker], self.on_host(), *terms[worker + 1 :]))

    def tensors(self) -> dict[str, Tensor]:
        return {name: field for name, field in vars(self).items() if isinstance(field, Tensor)}

    def on_host(self) -> Self:
        return replace(self, **{name: field.cpu() for name, field in self.tensors().items()})  # type: ignore[type-var]

    def copied(self, device: torch.device) -> Self:
        copies = {name: field.to(device, copy=True) for name, field in self.tensors().items()}
        return replace(self, **copies)  # type: ignore[type-var]

    def has_size(self, size: int) -> bool:
        """Whether what came over the wire is a metric on this many coordinates."""
        try:
            return self.times(self.diagonal().new_zeros(size)).shape == (size,)
        except (RuntimeError, TypeError, AttributeError, ValueError):
            return False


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

    def on_host(self) -> Self:
        shift = self.shift.cpu() if isinstance(self.shift, Tensor) else self.shift
        return replace(self, terms=tuple(term and term.on_host() for term in self.terms), shift=shift)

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

    def minimizer(self, penalty: Proximable) -> QuadraticSolver:
        return penalty.diagonal_solver(self.values) or super().minimizer(penalty)

    def revision(self, before: Self) -> Metric:
        return type(self)(torch.sub(self.values, before.values, out=before.values))

    def summed(self, total: Metric | None, worker: int) -> Metric:
        if isinstance(total, Additive):
            total.values.add_(self.values.cpu())
        return total or type(self)(self.values.to("cpu", copy=True))

    def has_size(self, size: int) -> bool:
        values = self.values
        return isinstance(values, Tensor) and values.shape == (size,) * self.axes and values.dtype == torch.float64
