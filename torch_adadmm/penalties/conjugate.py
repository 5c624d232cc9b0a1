from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm.curvature.base import Curvature
from torch_adadmm.curvature.metrics.diagonal import Diagonal
from torch_adadmm.losses import Loss
from torch_adadmm.penalties.base import Penalty

MAX_STEPS = 60


@dataclass
class ConjugateLoss(Penalty):
    """The master's term in the dual problem: L*(θ) for L(t) = Σ weightⱼ·loss(tⱼ, yⱼ), with Σθ = 0 for an intercept."""

    loss: Loss
    target: Tensor
    weights: Tensor
    intercept: bool
    predictions: Tensor  # the latest t

    structure = "any_norm"

    def gradient_at(self, predictions: Tensor) -> Tensor:
        return self.loss.tangent(predictions, self.target)[1] * self.weights

    def value(self, z: Tensor) -> float:
        slopes = (z / self.weights).clamp_(*self.loss.slope_range(self.target))  # against rounding
        return -float(self.weights @ self.loss.offset(slopes, self.target))

    def project(self, z: Tensor) -> Tensor:
        return z

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return self.prox_in_norm(Diagonal(step.expand(len(self.target))), v / step)

    def prox_diagonal(self, diagonal: Tensor) -> Tensor:
        return diagonal

    def prox_in_norm(self, inverse: Curvature, linear: Tensor) -> Tensor:
        """argmin h(z) + ½zᵀQz − c·z, given Q⁻¹ and c.

        It is Newton's method on the primal: min over t and b of L(t) + ½‖t − b − c‖² in the norm of Q⁻¹.
        """

        def coupled(v: Tensor) -> Tensor:
            plain = inverse.times(v)
            return plain - spread * plain.sum()  # with the best b put in

        def slope_at(t: Tensor) -> Tensor:
            return self.weights * self.loss.evaluate(t, self.target)[1] + coupled(t - linear)

        column = inverse.times(torch.ones_like(linear))
        spread = self.intercept * column / column.sum()
        t, slope, first = self.predictions, slope_at(self.predictions), None
        for _ in range(MAX_STEPS):
            curvatures = self.weights * self.loss.curvature(t, self.target) + 1e-12 * inverse.diagonal().max()
            solve = inverse.inverse(Diagonal(curvatures))
            plain, level = solve(slope), solve(column)
            direction = -plain - level * (spread @ plain) / (1 - spread @ level)
            gain = -float(slope @ direction)
            first = first or gain
            if not gain > 1e-18 * first:
                break
            for halvings in range(50):  # the function is convex, so a slope that has barely turned means descent
                trial = slope_at(t + 0.5**halvings * direction)
                if trial @ direction <= 0.1 * gain:
                    break
            t, slope = t + 0.5**halvings * direction, trial
        self.predictions = t
        theta = self.gradient_at(t)
        self.loss.advance(t, self.target)
        return theta
