"""fᵢ for more than two classes."""

from functools import partial

from torch import Tensor

from torch_adadmm.linalg.class_features import ClassFeatures
from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.layout import flattened
from torch_adadmm.losses.logistic import WRONG_SIDE
from torch_adadmm.objectives.base import Deferred, LocalObjective, Plane


class SoftmaxObjective(LocalObjective):
    """Σ weightⱼ·(log Σₖ exp(tⱼₖ) − tⱼ,yⱼ), where class k has the predictions A·xₖ. `target` counts classes from 0."""

    def __init__(
        self, features: Features, classes: int, target: Tensor, weights: Tensor, typical: Tensor, sketched: bool
    ) -> None:
        """`typical` is that of one class."""
        self.device, self.rank = target.device, len(target) * classes
        self.precision = features.matrix.precision
        self._whole, self._classes, self._target, self._weights = features, classes, target.long()[None], weights
        self._column_typical, self._sketched = typical, sketched
        self.restrict(None)

    def restrict(self, coordinates: Tensor | None) -> None:
        self._features = ClassFeatures(self._whole, self._classes, coordinates, self._column_typical)
        self.size = self._features.size
        self._remembered: Tensor | None = None
        self._latest: tuple[Tensor, Tensor] | None = None  # a point, and its predictions

    def _predict(self, x: Tensor, precise: bool = False) -> Tensor:
        if self._latest is None or self._latest[0] is not x or precise:
            self._latest = x, self._features.times(x, precise)
        return self._latest[1]

    def _tangent(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value, the tangent's offset, which is the entropy, and the weighted slopes."""
        logs = t.log_softmax(0)
        shares = logs.exp()
        value, offset = -self._weights @ logs.gather(0, self._target)[0], -self._weights @ (shares * logs).sum(0)
        slopes = shares.scatter_(0, self._target, logs.gather(0, self._target).expm1_())
        return value, offset, slopes.mul_(self._weights)

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, _, slopes = self._tangent(self._predict(x))
        return value, self._features.transposed_times(slopes)

    def evidence(self, x: Tensor) -> Plane:
        return self._plane(self._predict(x, precise=True))

    def plane_at(self, constants: Tensor) -> Plane:
        """The tangent where each class has one prediction for all rows."""
        return self._plane(constants[:, None].expand(-1, len(self._weights)))

    def _plane(self, t: Tensor) -> Plane:
        value, offset, slopes = self._tangent(t)
        slope = flattened(self._whole.transposed_times(slopes, precise=True), self._whole.intercept)
        return Plane(float(value), float(offset), slope)

    def typical_curvature(self) -> Tensor:
        return self._features.typical

    def curvature(self, x: Tensor, memory: float) -> Deferred:
        t = self._predict(x)
        shares, behind = t.softmax(0), t.amax(0, keepdim=True) - t.gather(0, self._target)
        own = shares.gather(0, self._target).maximum(WRONG_SIDE * behind.sign() / (1 + behind))
        shares.scatter_(0, self._target, own)
        if self._remembered is not None:
            shares.clamp_(min=memory * self._remembered)
        self._remembered = shares
        hessian = partial(self._features.hessian, shares, self._weights, sketched=self._sketched)
        return Deferred(partial(hessian, False), partial(hessian, True))
