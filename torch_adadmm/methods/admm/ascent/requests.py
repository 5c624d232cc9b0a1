"""What the master asks. A worker that is new, and so has lost its rows' slopes, answers None until it has begun."""

from dataclasses import dataclass
from typing import Any, cast

from torch import Tensor

from torch_adadmm.objectives.base import Plane
from torch_adadmm.objectives.linear import LinearObjective
from torch_adadmm.objectives.rows import RowObjective
from torch_adadmm.oracle.requests import Pass, Request, fits

LEAST_SHARE = 1e-6  # of a column, for a worker that has none of it


def _linear(objective: RowObjective) -> LinearObjective:
    assert isinstance(objective, LinearObjective)
    return objective


@dataclass(frozen=True)
class Open(Request):
    """For Pᵢ: the worker's share of each column's ridge, and of its stiffness if others hold some of the column too."""

    squares: Tensor  # Σ weight·a² over all workers
    ridge: Tensor
    stiffness: Tensor
    warm: bool

    def _answer(self, objective: RowObjective, x: Tensor) -> Tensor:
        linear = _linear(objective)
        share = (linear.squares() / self.squares).clamp_(LEAST_SHARE, 1)
        others = (1 - share).mul_(2).clamp_(max=1).sqrt_()
        metric = share.mul_(self.ridge.addcmul(self.stiffness, others))
        linear.ascent.begin(x, metric, self.warm)
        return metric

    def accepts(self, answer: object) -> bool:
        return fits(answer, self.place.size)


@dataclass(frozen=True)
class Ascend(Pass):
    relaxation: float

    def _answer(self, objective: RowObjective, x: Tensor) -> Tensor | None:
        ascent = _linear(objective).ascent
        return None if ascent.metric is None else ascent.step(x, self.relaxation)

    def accepts(self, answer: object) -> bool:
        return answer is None or fits(answer, self.place.size)


@dataclass(frozen=True)
class AscendAndTell(Ascend):
    """Also for the rows' multipliers, which a checkpoint keeps."""

    def _answer(self, objective: RowObjective, x: Tensor) -> Any:
        return super()._answer(objective, x), _linear(objective).ascent.multipliers().float()

    def accepts(self, answer: object) -> bool:
        is_pair = isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], Tensor)
        return is_pair and super().accepts(cast(Any, answer)[0])


@dataclass(frozen=True)
class Attest(Request):
    def _answer(self, objective: RowObjective, x: Tensor) -> Plane:
        return _linear(objective).ascent.plane(x)

    def accepts(self, answer: object) -> bool:
        return isinstance(answer, Plane) and fits(answer.slope, self.place.size)


WIRE_TYPES = (Open, Ascend, AscendAndTell, Attest)
