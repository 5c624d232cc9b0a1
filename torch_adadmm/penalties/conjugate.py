from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torch_adadmm.losses import Loss
from torch_adadmm.penalties.base import Penalty, QuadraticSolver

MAX_STEPS = 60


@dataclass
class ConjugateLoss(Penalty):
    """The master's term in the dual problem: L*(θ) for L(t) = Σ weightⱼ·loss(tⱼ, yⱼ), with Σθ = 0 for an intercept.

    Every θ that it hands out is ∇L(t) for some t, so L*(θ) = θ·t − L(t), and no loss needs to know its conjugate.
    """

    loss: Loss
    target: Tensor
    weights: Tensor
    intercept: bool
    predictions: Tensor  # the latest t
    _values: WeakTensorKeyDictionary = field(default_factory=WeakTensorKeyDictionary)

    def gradient_at(self, predictions: Tensor) -> Tensor:
        _, slopes, offsets = self.loss.tangent(predictions, self.target)
        theta = slopes * self.weights
        self._values[theta] = -float(self.weights @ offsets)
        return theta

    def value(self, z: Tensor) -> float:
        return float(self._values[z])

    def project(self, z: Tensor) -> Tensor:
        return z

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return self.quadratic_solver(1 / step)(v / step, v)

    def quadratic_solver(self, operator: Tensor) -> QuadraticSolver:
        inverse = torch.linalg.inv(operator) if operator.ndim == 2 else operator.reciprocal().expand(len(self.target))
        return partial(self._minimize, inverse)

    def _minimize(self, inverse: Tensor, linear: Tensor, start: Tensor) -> Tensor:
        """Newton's method on the primal: min over t and b of L(t) + ½‖t − b − c‖² in the norm of Q⁻¹."""

        def coupled(v: Tensor) -> Tensor:
            plain = inverse @ v if inverse.ndim == 2 else inverse * v
            return plain - spread * plain.sum()  # with the best b put in

        def slope_at(t: Tensor) -> Tensor:
            return self.weights * self.loss.evaluate(t, self.target)[1] + coupled(t - linear)

        column = inverse.sum(1) if inverse.ndim == 2 else inverse
        spread = self.intercept * column / column.sum()
        t, slope, first = self.predictions, slope_at(self.predictions), None
        for _ in range(MAX_STEPS):
            bend = self.weights * self.loss.curvature(t, self.target) + 1e-12 * inverse.max()
            sides = torch.stack([slope, column], dim=1)
            solved = (
                torch.linalg.solve(inverse + bend.diag(), sides)
                if inverse.ndim == 2
                else sides / (inverse + bend)[:, None]
            )
            direction = -solved[:, 0] - solved[:, 1] * (spread @ solved[:, 0]) / (1 - spread @ solved[:, 1])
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
