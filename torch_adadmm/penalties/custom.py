from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.penalties.base import Penalty


def checked_prox(proximal: Callable[[Tensor, float], Tensor], v: Tensor, step: float) -> Tensor:
    shape, z = v.shape, proximal(v, step)
    if not isinstance(z, Tensor) or z.shape != shape:
        raise InputError(f"prox must return a tensor of shape {tuple(shape)}, like its argument.")
    return z.detach()


@dataclass
class CustomPenalty(Penalty):
    """A user's h. Their functions see a copy of the point, with the shape and type of `like`."""

    like: Tensor
    proximal: Callable[[Tensor, float], Tensor] | None
    function: Callable[[Tensor], Tensor | float] | None

    def __post_init__(self) -> None:
        self.structure = "zero" if self.proximal is None else "prox"

    def value(self, z: Tensor) -> float:
        return 0.0 if self.function is None else float(self.function(self._shaped(z)))

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        if self.proximal is None:
            return v
        if step.numel() > 1:  # from `steps_for`. A user's prox takes one step, so it is called once for each.
            z = v
            for one in step.unique():
                z = self.prox(v, one).where(step == one, z)
            return z
        return checked_prox(self.proximal, self._shaped(v), float(step)).to("cpu", torch.float64).flatten()

    def steps_for(self, diagonal: Tensor, z: Tensor) -> Tensor:
        """Steps of at most 1/diagonal: one for each coordinate if their units differ and h proves to be separable."""
        common, random = diagonal.max().reciprocal(), torch.Generator().manual_seed(0)
        steps = common * 16 ** (-(common * diagonal).log2() / 4).floor()
        if steps.max() <= 16 * common:
            return common
        for reach in (1e-3, 1.0, 1e3, 1e9):  # a constraint couples the coordinates only where it is active
            for step in (common, steps.max()) * 2:
                v, other = z + reach * (z.abs() + z.abs().mean() + 1) * torch.randn(2, len(z), generator=random)
                kept = torch.randperm(len(z), generator=random) % 2 == 0
                if not self.prox(v, step)[kept].equal(self.prox(v.where(kept, other), step)[kept]):
                    return common
        return steps

    def rounded(self, z: Tensor) -> Tensor:
        """The point as the user's functions see it."""
        return z.to(self.like.dtype).double()

    def _shaped(self, z: Tensor) -> Tensor:
        return z.to(self.like, copy=True).view(self.like.shape)
