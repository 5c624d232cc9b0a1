import torch
from torch import Tensor

from torch_adadmm.losses import Loss
from torch_adadmm.objectives.base import MAX_MATRIX, Inverse, LocalObjective, Plane
from torch_adadmm.objectives.features import Features
from torch_adadmm.solvers.factor import cholesky_inverse
from torch_adadmm.solvers.lanczos import leading_eigenpair


class LinearObjective(LocalObjective):
    """fᵢ(x) = Σ weightⱼ·loss(aⱼ·x, yⱼ) over this worker's rows. The weights of all workers sum to 1."""

    def __init__(self, features: Features, loss: Loss, target: Tensor, weights: Tensor, typical: Tensor) -> None:
        self.size, self.device, self.rank = features.size, target.device, len(target)
        self.quadratic, self.precision = loss.quadratic, torch.finfo(features.matrix.dtype).eps
        self._features, self._loss, self._target, self._weights = features, loss, target, weights
        self._typical = typical
        self._sign = -1.0 if loss.curvature_range[1] < 0 else 1.0
        self._remembered = torch.zeros_like(target)
        self._latest: tuple[Tensor, Tensor] | None = None  # a point, and its predictions

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = self._loss.evaluate(self._predict(x), self._target)
        return self._weights @ values, self._features.transposed_times(slopes.mul_(self._weights))

    def curvature(self, x: Tensor, full: bool, memory: float) -> Tensor:
        curvatures = self._loss.curvature(self._predict(x), self._target)
        self._remembered = curvatures.add_(self._remembered, alpha=0 if self.quadratic else memory)
        weights = self._remembered * self._weights * self._sign
        return (self._features.gram(weights) if full else self._features.gram_diagonal(weights)).mul_(self._sign)

    def typical_curvature(self) -> Tensor:
        return self._typical

    def evidence(self, x: Tensor) -> Plane:
        return self.plane_at(self._features.times(x, precise=True))

    def plane_at(self, predictions: Tensor) -> Plane:
        """The tangent at any predictions, whether or not some x gives them."""
        values, slopes, offsets = self._loss.tangent(predictions, self._target)
        value, offset = torch.stack([self._weights @ values, self._weights @ offsets]).tolist()
        return Plane(value, offset, self._features.transposed_times(slopes.mul_(self._weights), precise=True))

    def advance(self, x: Tensor) -> bool:
        return not self.quadratic and self._loss.advance(self._predict(x), self._target)

    def spectrum(self) -> tuple[float, float]:
        """Bounds on the Hessian's eigenvalues, at any x."""
        features, weights, (least, most) = self._features, self._weights, self._loss.curvature_range
        if least > 0 and self.size <= min(self.rank, MAX_MATRIX):
            low, high = torch.linalg.eigvalsh(features.gram(weights))[[0, -1]].tolist()
            return least * low * (low > self.size * self.precision * high), most * high
        high, _ = leading_eigenpair(
            lambda v: features.transposed_times(weights * features.times(v, True), True), self.size, self.device
        )
        return min(least, 0) * high, max(most, 0) * high

    def low_rank_inverse(self, diagonal: Tensor) -> Inverse:
        """Woodbury: (D ± AᵀR²A)⁻¹ = D⁻¹ ∓ D⁻¹AᵀR·(I ± RAD⁻¹AᵀR)⁻¹·RAD⁻¹."""
        features, steps = self._features, diagonal.reciprocal().expand(self.size)
        roots = (self._loss.curvature(self._target, self._target) * self._weights).abs().sqrt()
        signed = self._sign * roots
        inner = features.row_gram(steps) * signed * roots[:, None]
        inner.diagonal().add_(1)
        inverse = cholesky_inverse(inner)
        return lambda v: steps * (v - features.transposed_times(signed * inverse(roots * features.times(steps * v))))

    def _predict(self, x: Tensor) -> Tensor:
        if self._latest is None or self._latest[0] is not x:
            self._latest = x, self._features.times(x)
        return self._latest[1]
