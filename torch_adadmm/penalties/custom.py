from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.penalties.base import Penalty


@dataclass
class CustomPenalty(Penalty):
    """A user's h. Their functions see a copy of the point, with the shape and type of `like`."""

    like: Tensor
    proximal: Callable[[Tensor, float], Tensor] | None
    function: Callable[[Tensor], Tensor | float] | None

    def value(self, z: Tensor) -> float:
        return 0.0 if self.function is None else float(self.function(self._shaped(z)))

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        if self.proximal is None:
            return v
        z = self.proximal(self._shaped(v), float(step))
        if not isinstance(z, Tensor) or z.shape != self.like.shape:
            raise InputError(f"prox must return a tensor of shape {tuple(self.like.shape)}, like its argument.")
        return z.detach().to("cpu", torch.float64).flatten()

    def _shaped(self, z: Tensor) -> Tensor:
        return z.to(self.like, copy=True).view(self.like.shape)
