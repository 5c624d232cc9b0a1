"""Proximal Newton steps from ADMM's answer, until their decrement shows that little is left to gain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_adadmm.admm.certificate import Certificate, Certifier
from torch_adadmm.objectives.autograd import Products
from torch_adadmm.objectives.base import Plane, add_planes
from torch_adadmm.penalties.custom import CustomPenalty
from torch_adadmm.problems.quadratic_model import QuadraticModel
from torch_adadmm.run.cluster import Cluster
from torch_adadmm.run.requests import Tangent

MARGIN = 4.0  # the excess over the model's decrease: it is 2 along an exponential tail
PATIENCE = 8  # steps without a gain


@dataclass(frozen=True)
class Polished:
    x: Tensor
    objective: float
    excess: float  # relative; 0 at an optimum of 0
    ending: str  # converged, max_iter, time_limit, precision or stalled
    steps: int
    subgradient: Tensor  # of h
    diagonal: Tensor  # of the Hessian
    is_zero: bool  # the objective is, to within the rounding of x


def polish(
    cluster: Cluster, h: CustomPenalty, x: Tensor, tol: float, max_steps: int, deadline: float, *, counted: bool
) -> Polished:
    """Steps that are `counted` are iterations of the run, so its observer sees them."""

    def products(point: Tensor, directions: Tensor) -> Tensor:
        return torch.stack([part.cpu() for part in cluster.ask(Products(point, directions))]).sum(0)

    limits, plane = torch.finfo(h.like.dtype), add_planes(cluster.ask(Tangent(x)))
    steps, idle, least, lowest = 0, 0, math.inf, math.inf
    while True:
        objective = plane.value + h.value(x)
        size = abs(objective if math.isfinite(objective) else plane.value)
        model = QuadraticModel(partial(products, x), x, h, limits.eps)
        z, subgradient, decrease = model.step(plane.slope, tol * size)
        rounding = float(model.diagonal @ (4 * limits.eps * x).square()) + limits.tiny / limits.eps
        is_zero = max(size, decrease) <= rounding
        excess = 0.0 if is_zero else MARGIN * abs(decrease) / max(size, limits.tiny)
        gained = decrease < least / 2 or objective < lowest - max(tol, 10 * limits.eps) * size
        idle, least, lowest = 0 if gained else idle + 1, min(least, decrease), min(lowest, objective)
        ending = ""
        if excess <= tol:
            ending = "converged" if model.resolved or is_zero else "precision"
        elif steps >= max_steps or cluster.now() >= deadline:
            ending = "max_iter" if steps >= max_steps else "time_limit"
        if steps < max_steps and (better := _search(cluster, h, x, plane, z, subgradient, 1 if ending else 200)):
            (x, plane), steps = better, steps + 1
            if counted:
                figures = {"loss/objective": plane.value + h.value(x), "loss/gap": excess}
                figures["model/nonzeros"] = int(x.count_nonzero())
                cluster.observer.certified(cluster.iterations + steps, figures)
        else:
            idle = PATIENCE
        if not ending and idle >= PATIENCE:
            blurred = not model.resolved or decrease <= 100 * max(rounding, limits.eps * size)
            ending = "precision" if blurred else "stalled"
        if ending:
            return Polished(x, plane.value + h.value(x), excess, ending, steps, subgradient, model.diagonal, is_zero)


def _search(
    cluster: Cluster, h: CustomPenalty, x: Tensor, plane: Plane, z: Tensor, subgradient: Tensor, tries: int
) -> tuple[Tensor, Plane] | None:
    """Backtracks from z. The subgradient there bounds the change in h, whose value may be unknown."""
    for halvings in range(tries):
        trial = h.rounded(h.project(x + (z - x) * 0.5**halvings) if halvings else z)
        if trial.equal(x):
            break
        there, move = add_planes(cluster.ask(Tangent(trial))), trial - x
        before, after = (float((one.slope + subgradient) @ move) for one in (plane, there))
        change = there.value - plane.value + float(subgradient @ move)
        # Where rounding hides the gain in the values, a slope that has levelled off still shows it.
        hidden = change <= 100 * torch.finfo(h.like.dtype).eps * abs(plane.value) and abs(after) < -before / 2
        if math.isfinite(change + after) and (change <= min(0.0, 1e-4 * before) or hidden):
            return trial, there
    return None


class ReferenceCertifier(Certifier):
    """Judges the paper's iterates against a polished point, which stands for the optimum."""

    has_gap = False

    def __init__(self, h: CustomPenalty, optimum: Polished, start: Tensor, tol: float) -> None:
        self._h, self._optimum = h, optimum
        # An optimum of 0 has no relative excess, so the distance to it counts. Only the start gives x = 0 a scale.
        length, first = self._length(optimum.x), self._length(start)
        self._scale = (length if length > (tol * torch.finfo(h.like.dtype).eps) * first else first) or 1.0

    def check(self, point: Tensor, evidence: Sequence[Plane]) -> Certificate:
        plane, optimum = add_planes(evidence), self._optimum
        objective, away = plane.value + self._h.value(point), point - optimum.x
        if optimum.is_zero or not optimum.objective:
            excess = self._length(away) / self._scale
        else:
            unseen = float(optimum.subgradient @ away) if self._h.function is None else 0.0
            excess = max(objective + unseen - optimum.objective, 0) / abs(optimum.objective) + optimum.excess / MARGIN
        found = Certificate(point, point, objective, excess if math.isfinite(excess) else math.inf, plane.slope)
        if self.best is None or found.gap <= self.best.gap:
            self.best = found
        return found

    def _length(self, v: Tensor) -> float:
        return math.sqrt(self._optimum.diagonal @ v.square())
