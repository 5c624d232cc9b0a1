from collections.abc import Callable

from torch import Tensor

QuadraticSolver = Callable[[Tensor, Tensor], Tensor]  # (c, start) → argmin h(z) + ½zᵀQz − c·z
