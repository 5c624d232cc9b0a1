"""What the master may ask of any fᵢ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from torch_adadmm.objectives.autograd import AutogradObjective
from torch_adadmm.objectives.base import Evidence, is_evidence
from torch_adadmm.objectives.linear import LinearObjective
from torch_adadmm.team.request import Request, Worker, fits


@dataclass(frozen=True)
class Tangent(Request):
    """For the worker's Evidence at a point that has all the coordinates. It ends ADMM's stage."""

    point: Tensor

    solves = True

    def answer(self, worker: Worker) -> Evidence:
        worker.session.end()
        worker.objective.restrict(None)
        return worker.objective.evidence(self.point.to(worker.objective.device))

    def accepts(self, answer: object) -> bool:
        return is_evidence(answer, len(self.point))


@dataclass(frozen=True)
class TypicalCurvature(Request):
    """For the size of the Hessian's diagonal."""

    def answer(self, worker: Worker) -> Tensor:
        return worker.objective.typical_curvature()

    def total(self, answers: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(answers)).sum(0)


@dataclass(frozen=True)
class Products(Request):
    """For each direction times the Hessian of a user's function at the point."""

    point: Tensor
    directions: Tensor  # (directions, variables)

    def answer(self, worker: Worker) -> Tensor:
        objective = cast(AutogradObjective, worker.objective)
        return objective.products(self.point.to(objective.device), self.directions.to(objective.device))

    def accepts(self, answer: object) -> bool:
        return fits(answer, *self.directions.shape)

    def total(self, answers: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(answers)).sum(0)


@dataclass(frozen=True)
class Spectrum(Request):
    """For a pair of bounds on the eigenvalues of a linear model's Hessian, at any point."""

    def answer(self, worker: Worker) -> tuple[float, float]:
        return cast(LinearObjective, worker.objective).spectrum()


@dataclass(frozen=True)
class Tilt(Request):
    """For a linear model's slope along the intercept, at a constant prediction."""

    constant: float

    def answer(self, worker: Worker) -> float:
        return cast(LinearObjective, worker.objective).tilt_at(self.constant)

    def total(self, answers: Sequence[float]) -> float:
        return float(sum(answers))


WIRE_TYPES = (Tangent, TypicalCurvature, Products, Spectrum, Tilt)
