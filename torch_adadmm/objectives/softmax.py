"""fᵢ for more than two classes."""

from itertools import combinations

import torch
from torch import Tensor

from torch_adadmm.losses.logistic import WRONG_SIDE
from torch_adadmm.objectives.base import LocalObjective, Plane
from torch_adadmm.objectives.features import Features
from torch_adadmm.objectives.layout import flattened
from torch_adadmm.objectives.sketch import Sketch, sample_size

MAX_COUPLED = 10  # classes. With more, the curvature between two of them is small, and there are too many pairs.


class SoftmaxObjective(LocalObjective):
    """Σ weightⱼ·(log Σₖ exp(tⱼₖ) − tⱼ,yⱼ), where class k has the predictions A·xₖ. `target` counts classes from 0."""

    def __init__(
        self, features: Features, classes: int, target: Tensor, weights: Tensor, typical: Tensor, sketched: bool
    ) -> None:
        """`typical` is that of one class."""
        self.device, self.rank = target.device, len(target) * classes
        self.precision = torch.finfo(features.matrix.dtype).eps
        self._whole, self._classes, self._target, self._weights = features, classes, target.long()[None], weights
        self._column_typical, self._sketched = typical, sketched
        self.restrict(None)

    def restrict(self, coordinates: Tensor | None) -> None:
        """Works on the columns that any class uses. `_places` finds each coordinate in a stack of those."""
        whole, width = self._whole, len(self._whole.scale)
        numbers = torch.arange(self._classes * whole.size, device=self.device).view(self._classes, -1)
        places = flattened(numbers, whole.intercept)
        self._features, self._coordinates, typical = whole, coordinates, self._column_typical
        if coordinates is not None:
            owners, columns = places[coordinates] // whole.size, places[coordinates] % whole.size
            used, columns = columns.unique(return_inverse=True)
            self._features, typical = whole.restricted(used[used < width]), typical[used]
            places = owners * len(used) + columns
        self._places, self.size, self._used_typical = places, len(places), typical
        self._typical = typical[places % len(typical)]
        self._remembered: Tensor | None = None
        self._latest: tuple[Tensor, Tensor] | None = None  # a point, and its predictions

    def _predict(self, x: Tensor, precise: bool = False) -> Tensor:
        if self._latest is None or self._latest[0] is not x or precise:
            stack = x.new_zeros(self._classes * self._features.size).index_copy_(0, self._places, x)
            self._latest = x, self._features.times(stack.view(self._classes, -1), precise)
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
        return value, self._features.transposed_times(slopes).flatten()[self._places]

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
        return self._typical

    def curvature(self, x: Tensor, full: bool, memory: float) -> Tensor:
        """The Hessian is Σ over pairs of classes of (eₖ − eₗ)(eₖ − eₗ)ᵀ ⊗ Aᵀ·diag(weight·pₖ·pₗ)·A."""
        t = self._predict(x)
        shares, behind = t.softmax(0), t.amax(0, keepdim=True) - t.gather(0, self._target)
        own = shares.gather(0, self._target).maximum(WRONG_SIDE * behind.sign() / (1 + behind))
        shares.scatter_(0, self._target, own)
        if self._remembered is not None:
            shares.clamp_(min=memory * self._remembered)
        self._remembered = shares
        if full and self._classes <= MAX_COUPLED and self._features.size <= 2 * self.size / self._classes + 200:
            return self._coupled(shares)
        alone = (shares.sum(0) - shares).clamp_(min=0).mul_(shares).mul_(self._weights)
        if not full:
            return torch.cat([self._features.gram_diagonal(weights) for weights in alone])[self._places]
        hessian, features = x.new_zeros(self.size, self.size), self._features
        for k, (at, columns) in enumerate(self._blocks()):
            block = features.restricted(columns[columns < len(features.scale)]).gram(alone[k])
            hessian[at[:, None], at] = block
        return hessian

    def _coupled(self, shares: Tensor) -> Tensor:
        hessian, blocks = shares.new_zeros(self.size, self.size), self._blocks()
        rows = sample_size(self._features, quadratic=False) if self._sketched else None
        source = Sketch(self._features, self._used_typical, rows) if rows else self._features
        for pair in combinations(range(self._classes), 2):
            gram = source.gram(shares[pair[0]] * shares[pair[1]] * self._weights)
            for one in pair:
                for other in pair:
                    (at, columns), (other_at, other_columns) = blocks[one], blocks[other]
                    part = gram[columns[:, None], other_columns]
                    hessian[at[:, None], other_at] += part if one == other else -part
        return hessian

    def _blocks(self) -> list[tuple[Tensor, Tensor]]:
        """For each class, where its coordinates are, and their columns."""
        owners, columns = self._places // self._features.size, self._places % self._features.size
        return [(at := (owners == k).nonzero()[:, 0], columns[at]) for k in range(self._classes)]
