from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm.penalties.base import Penalty


@dataclass
class InUnitBall(Penalty):
    """A penalty, subject to ‖z‖₂ ≤ 1. For a norm plus a ridge, on a cone, the prox is its own, then a projection."""

    inner: Penalty
    compact: bool = True

    def value(self, z: Tensor) -> float:
        return self.inner.value(z)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        z = self.inner.prox(v, step)
        return z / torch.linalg.vector_norm(z).clamp(min=1)
