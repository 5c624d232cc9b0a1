"""How near a point is to a stationary one, where the loss or h is not convex and nothing can prove an optimum."""

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from torch_adadmm.certificates.certificate import ROUNDING, Certificate, Certifier, Measure, PlaneCertifier
from torch_adadmm.losses import Loss
from torch_adadmm.objectives.base import Plane, add_planes
from torch_adadmm.penalties.base import Penalty
from torch_adadmm.penalties.concave import FoldedConcave

LEAST_SCALE = 1e-4  # of the null model's. A fit that is perfect, or no better than that model, has no scale of its own.
VANISHING = 0.01  # of the null model's loss


class LocalCertifier(PlaneCertifier):
    """For a loss that is not convex. A bound is that of its majorant at one point, and holds for no other."""

    def __init__(self, penalty: Penalty, typical: Tensor) -> None:
        super().__init__(penalty, typical, convex=False)

    @property
    def measure(self) -> Measure:
        return "stationary_point"

    def offer(self, point: Tensor, objective: float, bound: float) -> Certificate:
        before, self._lower_bound = self.best, 0.0
        found = super().offer(point, objective, bound)
        if before and found.gap == math.inf:  # the last gap stands in until the next proof
            self.estimate(before.gap)
        return found


def certifier_for(
    loss: Loss, penalty: Penalty, typical: Tensor, balance: Callable[[Plane], Plane] | None
) -> PlaneCertifier:
    """With a convex penalty."""
    return PlaneCertifier(penalty, typical, balance) if loss.convex else LocalCertifier(penalty, typical)


class StationarityCertifier(Certifier):
    """The gap is the largest violation of a first-order condition, over the size of the slopes. It has no units."""

    has_gap = False

    def __init__(
        self,
        penalty: FoldedConcave,
        typical: Tensor,
        null: Plane,
        balance: Callable[[Plane], Plane] | None,
        loss: Loss,
    ) -> None:
        """`null` is the tangent at the best model that ignores the features."""
        self.penalty, self._typical, self._balance, self._loss = penalty, typical, balance, loss
        self._units, self._null_value = typical.rsqrt(), null.value
        self._first_slope = self._size(null.slope)

    @property
    def measure(self) -> Measure:
        return "stationary_point"

    def check(self, point: Tensor, evidence: Sequence[Plane]) -> Certificate:
        plane = add_planes(evidence)
        objective = plane.value + self.penalty.value(point)
        if not math.isfinite(objective + plane.offset + float(plane.slope.sum())):
            return self.offer(Certificate(point, point, math.inf, math.inf, plane.slope))
        return self.offer(Certificate(point, point, objective, self._residual(point, objective, plane), plane.slope))

    def offer(self, found: Certificate) -> Certificate:
        best = self.best
        if best is None or found.objective < best.objective or found.gap < best.gap:
            self.best = found
        return found

    def for_tangent(self, point: Tensor) -> PlaneCertifier:
        """Of the problem that has the tangent of h at a point in the place of h."""
        return certifier_for(self._loss, self.penalty.tangent(point), self._typical, self._balance)

    def runs_away(self) -> bool:
        """Whether the classes are separated at no further cost: doubling the model would remove all of its loss."""
        best, loss = self.best, self._loss
        if best is None or best.slope is None or not (loss.classifies and loss.link == "logit"):
            return False
        left = best.objective - self.penalty.value(best.point)
        fall = -float(self.penalty.least_subgradient(best.point, best.slope) @ best.point)
        return left < VANISHING * self._null_value and left <= fall + ROUNDING * best.objective

    def _residual(self, point: Tensor, objective: float, plane: Plane) -> float:
        if objective <= 0:  # neither the loss nor the penalty is ever negative
            return 0.0
        scale = max(min(self._first_slope, math.sqrt(objective)), LEAST_SCALE * math.sqrt(abs(self._null_value)))
        violation = self._size(self.penalty.least_subgradient(point, plane.slope))
        residual = violation and violation / max(scale, violation)
        if self._loss.smooth:
            return residual
        # At a kink of the loss, a plane's slope is a subgradient only so far as the plane touches.
        return max(residual, (plane.value - plane.offset - float(plane.slope @ point)) / objective)

    def _size(self, slope: Tensor) -> float:
        return float((self._units * slope).abs_().max())
