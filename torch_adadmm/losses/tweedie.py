import math

import torch
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.losses.base import Loss, Targets
from torch_adadmm.losses.poisson import Poisson
from torch_adadmm.losses.squared import Squared

LONGEST_STEP = 4.0  # in t. Where the loss is nearly a line, Newton's step would overshoot by many powers of e.


class Tweedie(Loss):
    """Half the deviance of a mean exp(t) whose variance grows like its p-th power.

    With u = t − log y, a = 2 − p and b = p − 1, that is yᵃ·((exp(a·u) − 1)/a + (exp(−b·u) − 1)/b), a form in which a
    close fit cancels no digits. At y = 0 it is exp(a·t)/a. Above p = 2 it is not convex.
    """

    link = "log"
    settings: tuple[str, ...] = ("power",)

    def __init__(self, power: float) -> None:
        self._power, self._a, self._b = power, 2 - power, power - 1
        self.curvature_range = (0.0 if power <= 2 else -math.inf, math.inf)

    @classmethod
    def build(cls, *settings: float) -> Loss:
        (power,) = settings
        if not (power == 0 or 1 <= power < math.inf):
            reason = "no Tweedie distribution has a power between 0 and 1" if 0 < power < 1 else "it is not supported"
            raise InputError(f"problem.power must be 0, or 1 or more, not {power:g}: {reason}.")
        return Squared() if power == 0 else Poisson() if power == 1 else cls(power)

    def _parts(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where y > 0; u; and yᵃ. At y = 0 those are 0 and exp(a·t)."""
        positive = y > 0
        anchor = torch.where(positive, y.where(positive, 1.0).log_(), t)
        return positive, t - anchor, anchor.mul_(self._a).exp_()

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        (positive, u, size), a, b = self._parts(t, y), self._a, self._b
        rising, falling = (a * u).expm1_(), (-b * u).expm1_()
        slopes = (rising - falling).where(positive, 1.0).mul_(size)
        values = (rising.div_(a).where(positive, 1 / a) if a else u).add_(falling, alpha=1 / b)
        return values.mul_(size), slopes

    def _terms(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The slope is the first less the second."""
        return (self._a * t).exp_(), ((-self._b * t).exp_() * y).where(y > 0, 0.0)

    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        rising, falling = self._terms(t, y)
        return (self._a * rising + self._b * falling).maximum((rising - falling).abs_().div_(LONGEST_STEP))

    def second_derivative(self, t: Tensor, y: Tensor) -> Tensor:
        rising, falling = self._terms(t, y)
        return falling.mul_(self._b).add_(rising, alpha=self._a).clamp_(min=0)

    def majorant(self, t: Tensor) -> Loss:
        return self if self.convex else _Majorant(self._a, self._b, t)

    def slope_range(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(y).masked_fill_(y > 0, -math.inf), torch.full_like(y, math.inf if self._a else 1.0)

    def offset(self, slopes: Tensor, y: Tensor) -> Tensor:
        a, b, positive = self._a, self._b, y > 0
        logs = y.where(positive, 1.0).log_()
        if not a:
            return -torch.special.xlog1py(1 - slopes, -slopes) - slopes * (1 + logs)
        size = (a * logs).exp_()
        u = self._touching(slopes / size)
        found = size * ((a * u).expm1_() / a + (-b * u).expm1_() / b) - slopes * (u + logs)
        return torch.where(positive, found, (slopes - slopes.xlogy(slopes)) / a)

    def _touching(self, slopes: Tensor) -> Tensor:
        """The u with exp(a·u) − exp(−b·u) = slope. After a logarithm, Newton's method climbs to |u| from below."""
        rate = torch.full_like(slopes, self._b).masked_fill_(slopes > 0, self._a)
        other, size, distance = 1 - rate, slopes.abs(), torch.zeros_like(slopes)
        for _ in range(4 + math.ceil(-math.log(min(self._a, self._b)))):
            fading = (-other * distance).exp_()
            total = size + fading
            distance += (total.log() - rate * distance) / (rate + other * fading / total)
        return distance.copysign_(slopes)

    def check(self, targets: Targets) -> None:
        if targets.low < 0 or targets.high == 0 or (targets.low == 0 and self._power >= 2):
            name = "The gamma loss" if self._power == 2 else f"The Tweedie loss of power {self._power:g}"
            wanted = "above 0" if self._power >= 2 else "of 0 or more, not all 0"
            way_out = "a Tweedie power between 1 and 2" if targets.low == 0 < targets.high else "the squared loss"
            raise InputError(
                f"{name} needs targets {wanted}, but the target runs from {targets.low:g} to {targets.high:g}. "
                f"Choose another target, or use {way_out}."
            )

    def typical_curvature(self, targets: Targets) -> float:
        return targets.mean**self._a

    def best_constant(self, targets: Targets) -> float:
        return math.log(targets.mean)

    def bracket(self, targets: Targets) -> tuple[float, float]:
        return math.log(targets.mean) - 1, math.log(targets.mean) + 1


class _Majorant(Loss):
    """Above p = 2, where the term exp(a·u)/a is concave: the loss with that term's tangent at the anchors."""

    curvature_range = (0.0, math.inf)

    def __init__(self, a: float, b: float, anchors: Tensor) -> None:
        self._a, self._b, self._anchors = a, b, anchors

    def _parts(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """log y; yᵃ; and in that unit, the tangent's slope less 1 and its height at u = 0."""
        logs = y.log()
        u = self._anchors - logs
        rising = (self._a * u).expm1_()
        return logs, (self._a * logs).exp_(), rising, rising / self._a - (rising + 1) * u

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        logs, size, rising, height = self._parts(y)
        falling = (-self._b * (t - logs)).expm1_()
        return size * (height + (rising + 1) * (t - logs) + falling / self._b), size * (rising - falling)

    def curvature(self, t: Tensor, y: Tensor) -> Tensor:
        return (-self._b * t).exp_().mul_(y).mul_(self._b)

    def slope_range(self, y: Tensor) -> tuple[Tensor, Tensor]:
        _, size, rising, _ = self._parts(y)
        return torch.full_like(y, -math.inf), size * (rising + 1)

    def offset(self, slopes: Tensor, y: Tensor) -> Tensor:
        logs, size, rising, height = self._parts(y)
        falling = (rising - slopes / size).clamp_(min=-1)
        return size * (height + (falling - torch.special.xlog1py(1 + falling, falling)) / self._b) - slopes * logs
