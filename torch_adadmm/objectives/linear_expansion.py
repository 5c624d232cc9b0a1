from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm.linalg.features import Features
from torch_adadmm.losses import Loss
from torch_adadmm.objectives.rows import MARGIN, Corrected, Expansion

EPSILON = 2.0**-52
HALF_DIGITS = 2.0**-26  # a fit whose terms cancel by more cannot be known to be perfect


@dataclass
class LinearExpansion(Expansion):
    chosen: Features
    working: Features
    whole: Features
    loss: Loss
    target: Tensor
    weights: Tensor
    slopes: Tensor  # of each row's loss
    curvatures: Tensor
    least_slope: float | None = None  # of a loss with a kink, beside its least value, where curvature tells nothing

    def slope(self) -> Tensor:
        return self.chosen.transposed_times(self.weights * self.slopes, precise=True)

    def slope_sizes(self) -> Tensor:
        return (len(self.target) * self.chosen.gram_diagonal((self.weights * self.slopes).square())).sqrt()

    def gram(self) -> Tensor:
        return self.chosen.gram(self.weights * self.curvatures)

    def roots(self) -> Iterator[Tensor]:
        roots = (self.weights * self.curvatures).sqrt()
        return (
            rows.mul_(roots[block, None]) for block, rows in self.chosen.row_blocks(8 * self.chosen.size**2 + 2**16)
        )

    def _predicted(self, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The change in each row's slope, the end of its range that it moves to, and whether it goes beyond."""
        change = self.curvatures * self.chosen.times(step, precise=True)
        low, high = self.loss.slope_range(self.target)
        end = torch.where(change > 0, high, low)
        return change, end, (change.abs() > MARGIN * (end - self.slopes).abs()) & (self.weights > 0)

    def pin(self, step: Tensor) -> None:
        _, end, infeasible = self._predicted(step)
        self.slopes, self.curvatures = torch.where(infeasible, end, self.slopes), self.curvatures * ~infeasible

    def corrected(self, step: Tensor, end: Tensor, shift: float) -> Corrected:
        change, _, infeasible = self._predicted(step)
        weights, used = self.weights, self.weights > 0
        slopes, t = (self.slopes + change * ~infeasible) * used, self.working.times(end, precise=True) * used
        values, own_slopes, _ = self.loss.tangent(t, self.target)
        level = self.loss.offset(slopes, self.target).addcmul_(slopes, t)
        rounding = EPSILON * (self.working.term_sizes(end) + t.abs() + shift)
        noise = (weights * slopes.abs().maximum(own_slopes.abs()) * rounding).square().sum()
        excused = 4 * rounding.minimum(HALF_DIGITS * t.abs().amax() if len(t) else t)
        rise = (self.curvatures * excused).minimum(own_slopes.abs()) if self.least_slope is None else self.least_slope
        floor = weights @ (excused * rise)
        value, height, count, variance, least = torch.stack(
            [weights @ values, weights @ level, infeasible.sum(), noise, floor]
        ).tolist()
        slope = self.whole.transposed_times(weights * slopes, precise=True)
        return Corrected(value, height, slope, int(count), variance, least)
