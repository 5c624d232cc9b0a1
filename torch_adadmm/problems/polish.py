"""Proximal Newton steps from ADMM's answer, until their decrement shows that little is left to gain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_adadmm.certificates.certificate import Certificate, Certifier
from torch_adadmm.objectives.base import Plane, add_planes
from torch_adadmm.oracle.requests import Products, Tangent
from torch_adadmm.penalties.custom import CustomPenalty
from torch_adadmm.problems.panoc import panoc
from torch_adadmm.problems.quadratic_model import MAX_MATRIX, QuadraticModel
from torch_adadmm.run.master.cluster import Cluster

MARGIN = 4.0  # the excess over the model's decrease: it is 2 along an exponential tail
PATIENCE, NETWORK_PATIENCE = 8, 2  # Newton steps without a gain
WINDOW = 20  # quasi-Newton steps, at least, over which their gain is judged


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


class _OutOfTime(Exception):
    """A large model takes many products, so the deadline may pass within one step."""


@dataclass
class Polisher:
    """`network` says that Σfᵢ is far from convex, so that quasi-Newton steps come before each Newton step."""

    cluster: Cluster
    h: CustomPenalty
    tol: float
    deadline: float
    network: bool
    counted: bool  # the steps are iterations of the run, so its observer sees them

    def run(self, x: Tensor, max_steps: int) -> Polished:
        h, tol, limits = self.h, self.tol, torch.finfo(self.h.like.dtype)
        x = h.rounded(x)
        plane, patience = self._tangent(x), NETWORK_PATIENCE if self.network else PATIENCE
        steps, idle, least, lowest, decrease, excess = 0, 0, math.inf, math.inf, 0.0, math.inf
        while True:
            if self.network or decrease == math.inf:
                x, plane, steps = self._descend(x, plane, steps, max_steps)
            objective, size = plane.value + h.value(x), self._size(x, plane)
            if self.network and steps >= max_steps:  # a model could cost more than all the steps did
                return Polished(x, objective, math.inf, "max_iter", steps, 0 * x, 0 * x, is_zero=False)
            try:
                model = QuadraticModel(partial(self._products, x), x, h, limits.eps)
                z, subgradient, decrease = model.step(plane.slope, tol * size)
            except _OutOfTime:
                return Polished(x, objective, excess, "time_limit", steps, 0 * x, 0 * x, is_zero=False)
            rounding = float(model.diagonal @ (4 * limits.eps * x).square()) + limits.tiny / limits.eps
            is_zero = max(size, decrease) <= rounding
            excess = 0.0 if is_zero else MARGIN * abs(decrease) / max(size, limits.tiny)
            gained = decrease < least / 2 or objective < lowest - max(tol, 10 * limits.eps) * size
            idle, least, lowest = 0 if gained else idle + 1, min(least, decrease), min(lowest, objective)
            ending = ""
            if excess <= tol:
                ending = "converged" if model.resolved or is_zero else "precision"
            elif steps >= max_steps or self._is_late():
                ending = "max_iter" if steps >= max_steps else "time_limit"
            tries = 1 if ending else 200
            if steps < max_steps and (better := _search(self.cluster, h, x, plane, z, subgradient, tries)):
                (x, plane), steps = better, steps + 1
                self._show(steps, x, plane, excess)
            elif not self.network and decrease != math.inf:
                idle = patience
            if not ending and idle >= patience:
                blurred = not model.resolved or decrease <= 100 * max(rounding, limits.eps * size)
                ending = "precision" if blurred else "stalled"
            if ending:
                objective = plane.value + h.value(x)
                return Polished(x, objective, excess, ending, steps, subgradient, model.diagonal, is_zero)

    def _descend(self, x: Tensor, plane: Plane, steps: int, max_steps: int) -> tuple[Tensor, Plane, int]:
        """Quasi-Newton steps, until the last quarter of them has gained less than tol allows."""
        changes, path = [0.0], panoc(self._tangent, self.h, x, plane)  # of the objective, since the first
        floor = max(self.tol / MARGIN, torch.finfo(self.h.like.dtype).eps)
        while steps < max_steps and not self._is_late() and (found := next(path, None)):
            (x, plane, change), steps = found, steps + 1
            changes.append(changes[-1] + change)
            self._show(steps, x, plane)
            window = max(WINDOW, len(changes) // 4)
            if len(changes) > window and changes[-1 - window] - changes[-1] <= floor * self._size(x, plane):
                break
        return x, plane, steps

    def _tangent(self, x: Tensor) -> Plane:
        return add_planes(self.cluster.ask(Tangent(x)))

    def _products(self, point: Tensor, directions: Tensor) -> Tensor:
        if len(point) > MAX_MATRIX and self._is_late():
            raise _OutOfTime
        products: Tensor = self.cluster.ask(Products(point, directions))
        return products

    def _is_late(self) -> bool:
        return self.cluster.now() >= self.deadline

    def _size(self, x: Tensor, plane: Plane) -> float:
        objective = plane.value + self.h.value(x)
        return abs(objective if math.isfinite(objective) else plane.value)

    def _show(self, steps: int, x: Tensor, plane: Plane, excess: float = math.inf) -> None:
        if self.counted:
            figures = {"loss/objective": plane.value + self.h.value(x), "model/nonzeros": int(x.count_nonzero())}
            gap = {"loss/gap": excess} if math.isfinite(excess) else {}
            self.cluster.observer.certified(self.cluster.iterations + steps, figures | gap)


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
