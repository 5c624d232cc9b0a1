"""The search for a good local minimum of a smooth loss plus a folded concave penalty.

The first steps have a stiffer penalty, so that coordinates join the model in the order of their merit.
"""

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from torch_adadmm.certificates.certificate import Certificate
from torch_adadmm.certificates.stall import Stall
from torch_adadmm.certificates.stationarity import StationarityCertifier
from torch_adadmm.methods.newton.concave.descent import ConcaveDescent, EagerPolicy
from torch_adadmm.methods.newton.fit import PATIENCE
from torch_adadmm.methods.newton.updates import Updates
from torch_adadmm.methods.task import Shape
from torch_adadmm.objectives.base import Plane
from torch_adadmm.oracle.oracle import Oracle
from torch_adadmm.penalties.concave import FoldedConcave
from torch_adadmm.working_sets.convex import AllCoordinates

RATIO = 2  # of each λ on the way down to the next
MOST_STAGES = 12
TALL = 10  # rows for each coordinate. With more, local minima are few, and stages are not worth a working set each.
LOOK = 1e-3  # of the decrement at the last look at all columns, below which a secant step is followed by another
PROMISING = 0.9  # the merit of a zero outside the working set, from which a search should see it
CRAWLING = 4 * PATIENCE  # steps, after which exact ones do better
ROUNDING = 1e-10  # a residual


def _stages(penalty: FoldedConcave, start: Tensor, slope: Tensor) -> list[float]:
    """The factors on λ, the first one last. A warm start has none, since they would undo it."""
    if start[penalty.net.l1 > 0].any():
        return []
    top = float(penalty.kkt_violation(slope).nan_to_num_(posinf=0.0).max())
    count = min(MOST_STAGES, int(math.log(max(top, 1), RATIO) - 0.5))
    return [top ** (k / (count + 1)) for k in range(1, count + 1)]


class ConcaveSearch:
    """`verdict` is converged, or why it cannot be: rounding or stalled."""

    culprit: int | None = None
    descent: ConcaveDescent

    def __init__(self, updates: Updates, shape: Shape, typical: Tensor, tol: float) -> None:
        self._updates, self._tol = updates, tol
        self._policy = EagerPolicy(typical, shape.max_matrix, shape.quadratic, shape.intercepts)
        self.verdict: str | None = None
        self.checked: list[Certificate] = []

    def start(
        self, scope: AllCoordinates, certifier: StationarityCertifier, points: Sequence[tuple[Tensor, Sequence[Plane]]]
    ) -> None:
        oracle = Oracle(self._updates.team, len(points[0][0]))
        at = oracle.best_known(points, certifier.penalty)
        self._policy.is_ready = False
        self.descent = ConcaveDescent(oracle, certifier.penalty.net, at, self._policy)
        self.change_penalty(scope, certifier)

    def affords_proof(self) -> bool:
        """By an exact step along the non-zeros."""
        if not self._policy.is_ready:
            self._change_set()
        return self._policy.affords_exact_step(int(self.descent.at.x.count_nonzero()))

    def change_penalty(self, scope: AllCoordinates, certifier: StationarityCertifier) -> None:
        """A start that is stationary is the answer, so a finished run resumes to the same model."""
        self._scope, self._certifier = scope, certifier
        scope.adopt(self.descent.oracle.coordinates)
        self.descent.misses = self._unseen = 0
        self._stall, self._looked, self._jumps = Stall(), math.inf, True
        found = self._certify()
        self.verdict, self._support = "converged" if found.gap <= self._tol else None, found.point != 0
        self._stages = _stages(certifier.penalty, found.point, self._slope())
        self._outdated = not self._policy.is_ready or self._promise() > PROMISING * self._level()

    def advance(self) -> None:
        """One update of the consensus by all workers."""
        if self._outdated:
            self._change_set()
        descent, penalty, level = self.descent, cast(FoldedConcave, self._scope.penalty), self._level()
        whole = math.inf if self._stages or descent.decrement < LOOK * self._looked else -1.0
        moved = descent.step_on(
            penalty.stiffened(level) if self._stages else penalty, whole, self._jumps and not self._stages
        )
        self._updates.made(descent.at)
        self._unseen += 1
        if descent.at.plane is None and moved and self._unseen < PATIENCE:
            self._jumps, self._looked = False, descent.decrement if self._unseen == 1 else self._looked
            return
        found = self._certify()
        self._looked, self._unseen = descent.decrement, 0
        if self._stages:
            self._stages = [] if self._policy.is_diagonal else self._stages[:-1]
            self._outdated = self._promise() > PROMISING * self._level()
        else:
            self._steer(found, moved)

    def _level(self) -> float:
        return self._stages[-1] if self._stages else 1.0

    def _slope(self) -> Tensor:
        return self.descent.whole_plane().slope

    def _promise(self) -> float:
        return self._scope.promise(self._slope())

    def _certify(self) -> Certificate:
        plane = self.descent.whole_plane()
        self._certifier.forget()  # the latest point is the one to go on from
        self.checked.append(self._certifier.check(self.descent.point(), [plane]))
        return self.checked[-1]

    def _change_set(self) -> None:
        descent, scope, point = self.descent, self._scope, self.descent.point()
        scope.choose(point, self._slope(), self._policy.is_diagonal or self._policy.has_secants)
        self._outdated = False
        if self._policy.is_ready and scope.coordinates is descent.oracle.coordinates:
            return
        descent.restrict_to(scope.coordinates)
        if scope.coordinates is not None and self._policy.costs.rows > TALL * len(point):
            self._stages = []
        self._jumps, self._looked = True, 0.0

    def _steer(self, found: Certificate, moved: bool) -> None:
        scope, point, support = self._scope, found.point, found.point != 0
        self._stall.record(found.objective, found.gap, ROUNDING)
        reshaped, self._support = not torch.equal(support, self._support), support
        self._jumps = (reshaped or found.gap > self._tol) and self._stall.time < PATIENCE
        outgrown = scope.is_outgrown(point, found.slope)
        searching = reshaped and self._jumps and self._promise() > (PROMISING if self._policy.has_matrix else 1)
        self._outdated = searching or (outgrown and (not moved or scope.wants_change(point, found.slope)))
        crawling = self._stall.time > CRAWLING and self.affords_proof()
        if found.gap <= self._tol and not searching:
            self.verdict = "converged"
        elif crawling or self._stall.has_stalled(PATIENCE, slow=True) or not (moved or self._outdated):
            self.verdict = "rounding" if found.gap < ROUNDING else "stalled"
