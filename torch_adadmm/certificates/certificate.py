"""Proof of how good a point is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from torch import Tensor

from torch_adadmm.linalg.lazy import Lazy
from torch_adadmm.objectives.base import Plane, add_planes, widened
from torch_adadmm.penalties.base import Penalty

Measure = Literal["duality_gap", "kkt_residual", "stationary_point"]

FLAT = 1e-6
ROUGH_GAP = 1.0  # the least that is claimed for a rough objective
ROUNDING = 2e-15  # relative, of a sum over rows


def relative_gap(objective: float, bound: float) -> float:
    """Never below the relative excess over the optimum. Neither a loss nor a penalty is negative, so 0 is a bound."""
    if objective <= 0:
        return 0.0
    return max(0.0, objective / bound - 1) + ROUNDING if 0 < bound < math.inf else math.inf


@dataclass(frozen=True)
class Certificate:
    point: Tensor  # a consensus
    model: Tensor  # the answer that it stands for: itself, unless the consensus is of the dual problem
    objective: float
    gap: float  # (primal − dual)/dual, or a KKT residual where there is no dual
    slope: Tensor | None = None  # of Σfᵢ at the point
    is_rough: bool = False  # the objective is from passes in the data's own precision, so it proves nothing


class Certifier(ABC):
    """Keeps the best model so far. A lower bound holds for good, so the gap uses the highest one found."""

    has_gap = True
    best: Certificate | None = None
    latest: Certificate | None = None  # of those with a bound
    _lower_bound = 0.0

    @property
    def measure(self) -> Measure:
        """What a certificate's gap is."""
        return "duality_gap" if self.has_gap else "kkt_residual"

    @abstractmethod
    def check(self, point: Tensor, evidence: Sequence[Any]) -> Certificate:
        """Judges a point by what the workers found there, in their order."""

    def inherit(self, earlier: "Certifier") -> None:  # noqa: B027
        """From the certifier of the same fᵢ with another penalty."""

    def runs_away(self) -> bool:
        """Whether the best point is on its way to infinity."""
        return False

    def forget(self) -> None:
        """The best point, though not the lower bound. Another iteration is about to start from it."""
        self.best = None

    def _bounded(
        self, point: Tensor, model: Tensor, objective: float, bound: float, slope: Tensor | None = None
    ) -> Certificate:
        self._lower_bound = max(self._lower_bound, bound if math.isfinite(bound) else 0.0)
        found = Certificate(point, model, objective, relative_gap(objective, self._lower_bound), slope)
        self.latest = found
        # Among objectives that differ by rounding, the latest point is the most accurate.
        to_beat = math.inf if self.best is None else self.best.objective * (1 + 4 * ROUNDING)
        outranks = self.best is not None and self.best.is_rough and objective < math.inf
        self._keep(found if self.best is None or outranks or objective <= to_beat else self.best)
        return found

    def _keep(self, best: Certificate) -> None:
        gap = relative_gap(best.objective, self._lower_bound)
        self.best = replace(best, gap=max(gap, ROUGH_GAP) if best.is_rough else gap)


class PlaneCertifier(Certifier):
    """Works from the sum of the workers' tangent planes. `balance` makes a plane flat along the intercept."""

    def __init__(
        self, penalty: Penalty, typical: Tensor, balance: Callable[[Plane], Plane] | None = None, convex: bool = True
    ) -> None:
        self.has_gap = convex and penalty.convex and penalty.has_dual
        self.penalty, self._typical, self._balance = penalty, typical, balance
        self._first_slope: float | None = None

    @Lazy
    def _step(self) -> Tensor:
        return 1 / self.penalty.prox_diagonal(self._typical)

    def check(self, point: Tensor, evidence: Sequence[Plane]) -> Certificate:
        plane = add_planes(evidence)
        if self._first_slope is None:
            # A start that is the answer has a slope of mere rounding, which is no scale to judge by.
            self._first_slope = max(self._size(plane.slope), FLAT * math.sqrt(abs(plane.value)))
        objective = plane.value + self.penalty.value(point)
        if not math.isfinite(objective + plane.offset + float(plane.slope.sum())):
            found = Certificate(point, point, math.inf, math.inf, plane.slope)
            self.best = self.best or found
        elif any(part.is_rough for part in evidence):
            found = self.offer_rough(point, objective, plane.slope)
        elif self.has_gap or self._lower_bound:
            found = self._bounded(point, point, objective, self.bound(plane), plane.slope)
        else:
            found = Certificate(point, point, objective, self._kkt_residual(point, plane.slope), plane.slope)
            if self.best is None or found.gap <= self.best.gap or objective < self.best.objective:
                self.best = found
        return found

    def bound(self, plane: Plane, weight: float = 1.0) -> float:
        """On the least objective, with the penalty times a weight."""
        if not self.penalty.has_dual:
            return 0.0
        flat = self._balance(plane) if self._balance else plane
        slope = widened(flat.slope, plane.radius)  # mixing in an exact plane only shrinks the radius
        return weight * self.penalty.lower_bound(flat.offset / weight, slope if weight == 1 else slope / weight)

    def offer(self, point: Tensor, objective: float, bound: float) -> Certificate:
        """A point and a lower bound that the caller has found."""
        return self._bounded(point, point, objective, bound)

    def offer_rough(self, point: Tensor, objective: float, slope: Tensor | None = None) -> Certificate:
        """It serves a working set, a checkpoint or an interrupt, until the next precise one takes its place."""
        found = Certificate(
            point, point, objective, max(ROUGH_GAP, relative_gap(objective, self._lower_bound)), slope, True
        )
        if self.best is None or objective < self.best.objective:
            self._keep(found)
        return found

    def adopt(self, other: Certifier) -> None:
        """Takes its lower bound, which is an estimate unless it has a gap."""
        assert other.best is not None and self.best is not None
        self.has_gap = other.has_gap
        self._lower_bound = max(self._lower_bound, other.best.objective / (1 + other.best.gap))
        self._keep(self.best)

    def estimate(self, gap: float) -> None:
        assert self.best is not None
        self.best = replace(self.best, gap=gap)

    def inherit(self, earlier: Certifier) -> None:
        self._first_slope = earlier._first_slope if isinstance(earlier, PlaneCertifier) else None

    def _kkt_residual(self, point: Tensor, slope: Tensor) -> float:
        """How far a proximal gradient step moves, over the gradient's size here or at the start. It has no units."""
        move = point - self.penalty.prox(point - self._step * slope, self._step)
        distance = math.sqrt((move.square() / self._step).sum())
        return distance and distance / max(self._size(slope), self._first_slope or 0.0, distance)

    def _size(self, slope: Tensor) -> float:
        return math.sqrt((self._step * slope.square()).sum())
