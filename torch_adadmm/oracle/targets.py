"""The losses of many targets, as the master sees them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.curvature.base import Curvature
from torch_adadmm.objectives.base import add_up
from torch_adadmm.objectives.targets import Tangents, TargetsObjective
from torch_adadmm.team.request import Request, Worker, fits
from torch_adadmm.team.team import Team

MODEL_ROUNDING = 8e-15  # of the terms of a value that is found from a Gram matrix
AT_ONCE = 2**17  # coefficients, which stay in a CPU's cache


@dataclass(frozen=True)
class EvaluateEach(Request):
    """For `TargetsObjective.tangents`."""

    which: np.ndarray
    points: Tensor
    size: int
    precise: bool = True

    stateful = False
    timed = solves = is_update = True

    def answer(self, worker: Worker) -> Tangents:
        objective = cast(TargetsObjective, worker.objective)
        return objective.tangents(self.which, self.points.to(objective.device), self.precise)

    def accepts(self, answer: object) -> bool:
        count = len(self.which)
        return isinstance(answer, Tangents) and fits(answer.values, count) and fits(answer.slopes, count, self.size)

    def total(self, answers: Sequence[Tangents]) -> Tangents:
        return Tangents(add_up([part.values for part in answers]), add_up([part.slopes for part in answers]))


@dataclass(frozen=True)
class FormGram(Request):
    """For the Gram matrix of the columns. Its `root` holds the rows, so no worker behind a link is asked for that."""

    width: int
    root: bool = False

    stateful = False
    timed = solves = True

    def answer(self, worker: Worker) -> Tensor:
        objective = cast(TargetsObjective, worker.objective)
        return objective.root() if self.root else objective.gram()

    def accepts(self, answer: object) -> bool:
        return self.root or fits(answer, self.width, self.width)

    def total(self, answers: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(answers)) if self.root else add_up(answers)


class StackOracle(Protocol):
    """`rows` are places in the stack."""

    proves: bool  # its tangents are good enough for a certificate
    is_quadratic: bool  # exactly, with the shared curvature as its Hessian

    def batches(self, rows: Tensor) -> Sequence[Tensor]:
        """Those that are best worked on together."""

    def tangents(self, rows: Tensor, points: Tensor) -> Tangents: ...

    def noise(self, rows: Tensor, objectives: Tensor, spreads: Tensor) -> Tensor:
        """The rounding in the values, given each point's squared length in the norm of the Hessian's diagonal."""


@dataclass
class Passes:
    """The workers evaluate all the targets in one round."""

    team: Team
    which: np.ndarray  # the target in each place of the stack
    rounding: float = 0.0  # of passes in the data's own precision

    is_quadratic = False

    def __post_init__(self) -> None:
        self.proves = not self.rounding

    def batches(self, rows: Tensor) -> Sequence[Tensor]:
        return [rows]

    def tangents(self, rows: Tensor, points: Tensor) -> Tangents:
        return self.team.ask(EvaluateEach(self.which[rows.cpu().numpy()], points, points.shape[1], self.proves))

    def noise(self, rows: Tensor, objectives: Tensor, spreads: Tensor) -> Tensor:
        return max(1e-15, self.rounding) * (objectives + (objectives * spreads).sqrt())


@dataclass
class Quadratic:
    """Least squares on centred columns, from the Gram matrix and the tangents at the means. It asks nothing."""

    null: Tangents
    gram: Curvature
    coupled: bool

    proves = is_quadratic = True

    def batches(self, rows: Tensor) -> Sequence[Tensor]:
        is_whole = self.coupled or not rows.is_cpu
        return [rows] if is_whole else rows.split(max(512, AT_ONCE // self.null.slopes.shape[1]))

    def tangents(self, rows: Tensor, points: Tensor) -> Tangents:
        """The intercepts stay at the means."""
        found, width = self.null[rows], len(self.gram.diagonal())
        coef, slopes = points[:, :width], found.slopes[:, :width]
        images = self.gram.times(coef)
        found.values += torch.linalg.vecdot(slopes.add(images, alpha=0.5), coef)
        slopes += images
        return found

    def noise(self, rows: Tensor, objectives: Tensor, spreads: Tensor) -> Tensor:
        return MODEL_ROUNDING * (self.null.values[rows] + spreads)


WIRE_TYPES = (EvaluateEach, FormGram, Tangents)
