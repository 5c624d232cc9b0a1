"""Proximal Newton on the tangents of a folded concave penalty: Zou and Li's local linear approximation.

The tangent of h at a point, the anchor, is a weighted L1 penalty that lies above h. Newton's method solves that convex
problem, and its answer is the next anchor. An anchor is stationary if it solves its own problem, so the gap is its
duality gap there.
"""

import math
from collections.abc import Sequence
from typing import cast

from torch import Tensor

from torch_adadmm.certificates.certificate import Certificate, PlaneCertifier, relative_gap
from torch_adadmm.certificates.stationarity import StationarityCertifier
from torch_adadmm.methods.newton.descent import Descent
from torch_adadmm.methods.newton.newton import Newton
from torch_adadmm.methods.newton.updates import Updates
from torch_adadmm.methods.task import Shape
from torch_adadmm.objectives.base import Plane
from torch_adadmm.penalties.base import ModelPenalty
from torch_adadmm.working_sets.convex import AllCoordinates

TIGHTER = 0.25  # of the tolerance, for the convex problems, so that an answer passes as the next anchor
MOSTLY = 0.01  # of the anchor's gap. Once so little is left, a new tangent gains more than another step.


def tangent_gap(objective: float, bound: float, constant: float) -> float:
    """From a lower bound for the tangent's problem, which lacks a constant of h. No loss is negative, so 0 is one."""
    return relative_gap(objective, (bound if 0 < bound < math.inf else 0.0) + constant)


class Reweighting:
    _anchor: Certificate
    _tangent: PlaneCertifier

    def __init__(self, updates: Updates, shape: Shape, typical: Tensor, tol: float) -> None:
        self._newton, self._tol = Newton(updates, shape, typical, TIGHTER * tol), tol
        self.verdict: str | None = None
        self.checked: list[Certificate] = []

    @property
    def descent(self) -> Descent:
        return self._newton.descent

    @property
    def culprit(self) -> int | None:
        return self._newton.culprit

    def start(
        self, scope: AllCoordinates, certifier: StationarityCertifier, points: Sequence[tuple[Tensor, Sequence[Plane]]]
    ) -> None:
        self._scope, self._certifier = scope, certifier
        self._anchor, start = min(
            ((certifier.check(*each), each) for each in points), key=lambda pair: pair[0].objective
        )
        self._newton.start(*self._linearise(), [start])
        self._judge()

    def resume(self, x: Tensor, smoothing: float) -> None:
        """The central path of an earlier run belongs to a tangent that is lost, so only its best point serves."""

    def change_penalty(self, scope: AllCoordinates, certifier: StationarityCertifier) -> None:
        point = self._anchor.point
        objective = self._anchor.objective - self._certifier.penalty.value(point) + certifier.penalty.value(point)
        self._scope, self._certifier, self.verdict = scope, certifier, None
        self._move_anchor(Certificate(point, point, objective, math.inf))

    def advance(self) -> None:
        left = self._gap(self._newton.fit.best.objective + self._constant)
        if self._newton.verdict or left < MOSTLY * min(self._gap(self._anchor.objective), 1.0):
            self._move_anchor(self._latest(math.inf))
        else:
            self._newton.advance()
            self._judge()

    def _move_anchor(self, anchor: Certificate) -> None:
        self._anchor = anchor
        self._newton.change_penalty(*self._linearise())
        self._judge()

    def _linearise(self) -> tuple[AllCoordinates, PlaneCertifier]:
        point, scope = self._anchor.point, self._scope
        self._tangent = tangent = self._certifier.for_tangent(point)
        self._constant = self._certifier.penalty.value(point) - tangent.penalty.value(point)
        return scope.for_convex(cast(ModelPenalty, tangent.penalty)), tangent

    def _latest(self, gap: float) -> Certificate:
        """The convex problem's best point, with its true objective."""
        point, objective = self._newton.fit.best.point, self._newton.fit.best.objective
        objective += self._certifier.penalty.value(point) - self._tangent.penalty.value(point)
        return Certificate(point, point, objective, gap)

    def _gap(self, objective: float) -> float:
        best = self._newton.fit.best
        if not best.gap and not self._constant:  # a perfect fit
            return 0.0 if objective <= best.objective else math.inf
        return tangent_gap(objective, best.objective / (1 + best.gap), self._constant)

    def _judge(self) -> None:
        """Until the anchor passes, its gap stands for that of the better point which is to follow it."""
        gap, anchor, ending = self._gap(self._anchor.objective), self._anchor, self._newton.verdict
        found = self._latest(gap)
        if gap <= self._tol or found.objective > anchor.objective:
            found = Certificate(anchor.point, anchor.point, anchor.objective, gap)
        gained = found.objective < anchor.objective * (1 - max(TIGHTER * self._tol, 1e-14))
        if gap <= self._tol:
            self.verdict = "converged"
        elif ending == "outgrown" or (ending and not gained):
            self.verdict = "rounding" if ending == "converged" else ending
        self._certifier.best = found
        self._newton.checked.clear()
        self.checked.append(found)
