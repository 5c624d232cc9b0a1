"""Proof of how good a point is, from the sum of the workers' tangent planes there."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from torch_adadmm.objectives.base import Plane
from torch_adadmm.penalties.base import Penalty

ROUNDING = 2e-15  # relative, of a sum over rows


@dataclass(frozen=True)
class Certificate:
    point: Tensor
    objective: float
    gap: float  # (primal − dual)/dual, or a KKT residual where there is no dual


class Certifier:
    """Keeps the best point so far. A lower bound holds for good, so the gap uses the highest one found."""

    def __init__(
        self, penalty: Penalty, typical: Tensor, balance: Callable[[Plane], Plane] | None = None, convex: bool = True
    ) -> None:
        self.has_gap = convex and penalty.has_dual
        self.best: Certificate | None = None
        self._penalty, self._typical, self._balance = penalty, typical, balance
        self._lower_bound = 0.0
        self._first_slope: float | None = None

    def check(self, point: Tensor, plane: Plane) -> Certificate:
        objective = plane.value + self._penalty.value(point)
        if not math.isfinite(objective + plane.offset):
            found = Certificate(point, math.inf, math.inf)
            self.best = self.best or found
        elif self.has_gap:
            flat = self._balance(plane) if self._balance else plane
            self._lower_bound = max(self._lower_bound, self._penalty.lower_bound(flat.offset, flat.slope))
            found = Certificate(point, objective, self._gap(objective))
            # Among objectives that differ by rounding, the latest point is the most accurate.
            kept = found if self.best is None or objective <= self.best.objective * (1 + 4 * ROUNDING) else self.best
            self.best = replace(kept, gap=self._gap(kept.objective))
        else:
            found = Certificate(point, objective, self._kkt_residual(point, plane.slope))
            self.best = found if self.best is None or found.gap <= self.best.gap else self.best
        return found

    def _gap(self, objective: float) -> float:
        if objective == 0:  # neither the loss nor the penalty is ever negative
            return 0.0
        return max(0.0, objective / self._lower_bound - 1) + ROUNDING if self._lower_bound > 0 else math.inf

    def _kkt_residual(self, point: Tensor, slope: Tensor) -> float:
        """How far a proximal gradient step moves, over the gradient's size here or at the start. It has no units."""
        step = 1 / self._typical
        move = point - self._penalty.prox(point - step * slope, step)
        size = math.sqrt((step * slope.square()).sum())
        if self._first_slope is None:
            self._first_slope = size
        distance = math.sqrt((self._typical * move.square()).sum())
        return distance and distance / max(size, self._first_slope, distance)
