import torch
from torch import Tensor

from torch_adadmm.linalg.features import Features
from torch_adadmm.objectives.base import Deferred, LocalObjective, Share
from torch_adadmm.objectives.state import MultiplierState
from torch_adadmm.penalties.elastic_net import ElasticNet

GROWTH = 1.3
MAX_SHARPNESS = 100.0


class DualObjective(LocalObjective):
    """fᵢ(θ) = hᵢ*(−Aᵢᵀθ) = max over w of −θ·Aᵢw − hᵢ(w), for this worker's columns Aᵢ. θ has one entry a row.

    For an L1 penalty this is a constraint, so the method of multipliers smooths it: the term −Σ(wⱼ − w̄ⱼ)²/(2κⱼ)
    is added, and after each local solve w̄ moves to the w that was found. w̄ tends to the model's coefficients.
    """

    def __init__(
        self, features: Features, penalty: ElasticNet, steps: Tensor, typical: Tensor, coef: Tensor | None = None
    ) -> None:
        """`steps` is κ at first: the reciprocal of each coefficient's typical curvature in the primal problem."""
        self.size, self.device, self.precision = len(typical), typical.device, torch.finfo(features.matrix.dtype).eps
        self._features, self._penalty, self._typical = features, penalty, typical
        self._first_steps, self._sharpness = steps, 1.0
        self._coef = penalty.project(torch.zeros_like(steps) if coef is None else coef)  # w̄
        self._remembered = torch.zeros_like(steps)

    def _best(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        steps, slope = self._sharpness * self._first_steps, self._features.transposed_times(theta)
        return self._penalty.prox(self._coef - steps * slope, steps), slope, steps

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        w, slope, steps = self._best(x)
        cost = (
            slope * w
            + self._penalty.l1 * w.abs()
            + (self._penalty.l2 * w.square() + (w - self._coef).square() / steps) / 2
        )
        return -cost.sum(), -self._features.times(w)

    def curvature(self, x: Tensor, memory: float) -> Deferred:
        w, _, steps = self._best(x)
        free = w != 0
        if self._penalty.bounds is not None:
            free &= (self._penalty.bounds[0] < w) & (w < self._penalty.bounds[1])
        self._remembered = free * steps / (1 + steps * self._penalty.l2) + memory * self._remembered
        # The master's term is as curved as `typical`, and a metric far below that would hold the workers too loosely.
        return Deferred(
            lambda: self._typical * (1 + (self._remembered / self._first_steps).sum() / self.size),
            lambda: self._features.row_gram(self._remembered) + self._typical.diag(),
        )

    def typical_curvature(self) -> Tensor:
        return self._typical

    def advance(self, x: Tensor) -> bool:
        self._coef = self._best(x)[0]
        self._sharpness = min(MAX_SHARPNESS, GROWTH * self._sharpness)
        return True

    def save_state(self) -> MultiplierState:
        return MultiplierState(self._coef.clone(), self._sharpness)

    def restore_state(self, state: object | None) -> None:
        assert isinstance(state, MultiplierState)
        self._coef, self._sharpness = state.multipliers.to(self.device, copy=True), state.sharpness

    def evidence(self, x: Tensor) -> Share:
        return Share(self._coef, self._features.times(self._coef, True), self._features.transposed_times(x, True))
