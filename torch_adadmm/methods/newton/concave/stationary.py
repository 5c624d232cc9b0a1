"""For a smooth loss and a folded concave penalty: a search for a good local minimum, then its proof.

Small slopes prove little where columns nearly repeat or a loss flattens out. So the point must also solve the convex
problem that has the tangent of h in the place of h. One exact step shows that as a rule. If it does not, reweighting
goes on from there. With many hundreds of non-zeros that step costs more than the search, and the slopes must do.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

from torch import Tensor

from torch_adadmm.certificates.certificate import Certificate
from torch_adadmm.certificates.proof import Prover
from torch_adadmm.certificates.stationarity import StationarityCertifier
from torch_adadmm.methods.newton.concave.reweighting import Reweighting, tangent_gap
from torch_adadmm.methods.newton.concave.search import ConcaveSearch
from torch_adadmm.methods.newton.descent import Descent
from torch_adadmm.methods.newton.updates import Updates
from torch_adadmm.methods.task import Shape
from torch_adadmm.objectives.base import Plane
from torch_adadmm.oracle.oracle import Oracle
from torch_adadmm.working_sets.convex import AllCoordinates


class Stationary:
    def __init__(self, updates: Updates, shape: Shape, typical: Tensor, tol: float) -> None:
        self._updates, self._shape, self._tol = updates, shape, tol
        self._search = ConcaveSearch(updates, shape, typical, tol)
        self._reweighting = partial(Reweighting, updates, shape, typical, tol)
        self._phase: ConcaveSearch | Reweighting = self._search
        self.verdict: str | None = None

    @property
    def checked(self) -> list[Certificate]:
        return self._phase.checked

    @property
    def descent(self) -> Descent:
        return self._phase.descent

    @property
    def culprit(self) -> int | None:
        return self._phase.culprit

    def resume(self, x: Tensor, smoothing: float) -> None:
        """The best point of an earlier run is all that a search needs."""

    def start(
        self, scope: AllCoordinates, certifier: StationarityCertifier, points: Sequence[tuple[Tensor, Sequence[Plane]]]
    ) -> None:
        self._scope, self._certifier, self._phase, self.verdict = scope, certifier, self._search, None
        self._search.start(scope, certifier, points)

    def change_penalty(self, scope: AllCoordinates, certifier: StationarityCertifier) -> None:
        if self._phase is not self._search:
            self.start(scope, certifier, [(self._best.point, [self._plane()])])
            return
        self._scope, self._certifier, self.verdict = scope, certifier, None
        self._search.change_penalty(scope, certifier)

    def advance(self) -> None:
        if not self._phase.verdict:
            self._phase.advance()
        if self._phase is self._search and self._search.verdict and not self._is_settled():
            self._phase = self._reweighting()
            self._phase.start(self._scope, self._certifier, [(self._best.point, [self._plane()])])
        self.verdict = self._phase.verdict
        if self.verdict and self._shape.separable and self._best.slope is None:  # it tells whether the model runs away
            self._certifier.best = replace(self._best, slope=self._plane().slope)

    @property
    def _best(self) -> Certificate:
        return cast(Certificate, self._certifier.best)

    def _plane(self) -> Plane:
        """At the best point."""
        point = self._best.point
        return cast(Plane, Oracle(self._updates.team, len(point)).evaluate(point, True).plane)

    def _is_settled(self) -> bool:
        """Whether the search's verdict stands."""
        if not self._search.affords_proof():
            return True
        if self._search.verdict != "converged":
            return False
        best, descent, penalty = self._best, self._search.descent, self._certifier.penalty
        tangent = penalty.tangent(best.point)
        slope = descent.oracle.restrict(penalty.least_subgradient(best.point, cast(Tensor, best.slope)))
        moving = (descent.oracle.restrict((best.point != 0) | tangent.unbounded()) | (slope != 0)).nonzero()[:, 0]
        if not len(moving):  # every slope is too weak to move its coordinate
            return True
        gap, model = math.inf, descent.policy.matrix
        if self._shape.quadratic and model:  # this needs no round
            gap = tangent_gap(best.objective, best.objective - model.most_gain(slope, moving) - descent.noise(), 0.0)
        if gap > self._tol:
            prover = Prover(descent.oracle, tangent, moving, self._shape.shifts())
            attempt = prover.attempt(descent.at.x)
            bound = prover.prove(attempt).bound if attempt else 0.0
            gap = tangent_gap(best.objective, bound, penalty.value(best.point) - tangent.value(best.point))
        self._certifier.best = replace(best, gap=max(gap, best.gap))
        return gap <= self._tol
