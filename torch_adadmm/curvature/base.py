"""What a method needs of a matrix that stands for a Hessian. A kind gives products and its diagonal."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from torch_adadmm.linalg.factor import Inverse, cholesky_inverse, shifted
from torch_adadmm.linalg.lanczos import leading_eigenpair


class Curvature(ABC):
    """A symmetric matrix Q. A kind is a dataclass, and its fields are its form on the wire."""

    elementwise: ClassVar[bool] = False  # it is zero off its diagonal
    whole: ClassVar[bool] = False  # it holds all of the Hessian, so that a prox in its norm is a Newton step

    @abstractmethod
    def times(self, v: Tensor) -> Tensor:
        """Q·v, for one vector or for each row of a stack."""

    @abstractmethod
    def diagonal(self) -> Tensor: ...

    def matrix(self) -> Tensor:
        return self.times(torch.ones_like(self.diagonal()).diag())

    def inverse(self, other: "Curvature") -> Inverse:
        """Applies (Q + other)⁻¹."""
        matrix = self.matrix()
        return cholesky_inverse(shifted(matrix, other.diagonal()) if other.elementwise else matrix + other.matrix())

    def preconditioner(self, other: "Curvature") -> Inverse:
        """The same, where it need not be exact."""
        diagonal = self.diagonal() + other.diagonal()
        return lambda v: v / diagonal

    def restricted(self, coordinates: Tensor) -> Tensor:
        """The block on some coordinates, as a matrix."""
        return self.matrix()[coordinates[:, None], coordinates]

    def block(self) -> "tuple[Tensor, Curvature] | None":
        """Some coordinates and the matrix on them, if it is zero off its diagonal elsewhere."""
        return None

    def largest_eigenvalue(self, scale: Tensor) -> float:
        """Of diag(scale)·Q·diag(scale), or a little more."""
        return leading_eigenpair(lambda v: scale * self.times(scale * v), len(scale), scale.device)[0]

    def tensors(self) -> dict[str, Tensor]:
        return {name: field for name, field in vars(self).items() if isinstance(field, Tensor)}

    def copied(self, device: torch.device) -> Self:
        copies = {name: field.to(device, copy=True) for name, field in self.tensors().items()}
        return replace(self, **copies)  # type: ignore[type-var]

    def has_size(self, size: int) -> bool:
        """Whether what came over the wire is a matrix on this many coordinates."""
        try:
            return self.times(self.diagonal().new_zeros(size)).shape == (size,)
        except (RuntimeError, TypeError, AttributeError, ValueError):
            return False
