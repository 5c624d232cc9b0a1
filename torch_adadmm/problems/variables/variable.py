"""What `minimize` varies, seen as one vector."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.objectives.autograd import AutogradObjective
from torch_adadmm.penalties.custom import CustomPenalty
from torch_adadmm.run.groups.process_group import ProcessGroup

FLOATS = (torch.float32, torch.float64)

Prox = Callable[[Tensor, float], Tensor]
Value = Callable[[Tensor], Tensor | float]


class Variable:
    """A tensor. Processes get it by pickle, so it holds no part of h."""

    def __init__(self, start: Any) -> None:
        if not isinstance(start, Tensor) or start.dtype not in FLOATS or not start.numel():
            raise InputError(
                "start must be a tensor of float64 or float32, with at least one entry, or a torch.nn.Module."
            )
        self.like = start.detach()

    def penalty(self, prox: Prox | None, value: Value | None) -> CustomPenalty:
        return CustomPenalty(self.like, prox, value)

    def agree(self, group: ProcessGroup, h: CustomPenalty) -> Tensor:
        """Rank 0's start, moved into the domain of h, as a vector of float64 on the CPU."""

        def first(outlines: list[Any]) -> Tensor:
            _compare(outlines)
            return h.prox(self.like.to("cpu", torch.float64).flatten(), torch.tensor(1e-12))

        return group.combine(self._outline(), first).cpu()

    def objective(
        self, function: Callable[[Any], Tensor], start: Tensor, device: torch.device | None
    ) -> AutogradObjective:
        return AutogradObjective(function, self.shaped(start).to(device))

    def shaped(self, x: Tensor) -> Tensor:
        return x.to(self.like).view(self.like.shape)

    def store(self, x: Tensor) -> None:
        """A tensor is left as it was given."""

    def _outline(self) -> list[str]:
        """What the ranks' starts must have in common, in words."""
        return [f"a tensor of {describe(self.like)}"]


def describe(tensor: Tensor) -> str:
    return f"shape {tuple(tensor.shape)} and {tensor.dtype}"


def _compare(outlines: list[list[str]]) -> None:
    for rank, outline in enumerate(outlines):
        for own, first in zip([*outline, "nothing more"], [*outlines[0], "nothing more"], strict=False):
            if own != first:
                raise InputError(
                    f"The start on rank {rank} has {own}, where that on rank 0 has {first}. Build all in the same way."
                )
