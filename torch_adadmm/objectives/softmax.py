"""fᵢ for more than two classes."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_adadmm import work
from torch_adadmm.curvature.block_diagonal import BlockDiagonal
from torch_adadmm.linalg.class_features import ClassFeatures, complements
from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.layout import flattened, stacked
from torch_adadmm.linalg.lazy import Lazy
from torch_adadmm.linalg.matrices.compiled import Compiled
from torch_adadmm.linalg.sketch import block_gram
from torch_adadmm.losses.logistic import WRONG_SIDE
from torch_adadmm.objectives.base import Deferred, Plane
from torch_adadmm.objectives.fused import FusedSoftmaxPass
from torch_adadmm.objectives.rows import ROW_COST, Costs, RowObjective, Sample, Table
from torch_adadmm.objectives.softmax_expansion import SoftmaxExpansion, log_shares

UNLIKELY = 1e-3
COUPLINGS = 2**20  # of a pair of classes in a row, that are held at once
CLASS_COST = 2e5  # of the calls for one pair of classes


def _plane_of(value: Tensor, offset: Tensor, slope: Tensor) -> Plane:
    """Its two numbers come from the device in one read."""
    numbers = torch.stack([value, offset]).tolist()
    return Plane(numbers[0], numbers[1], slope)


class SoftmaxObjective(RowObjective):
    """Σ weightⱼ·(log Σₖ exp(tⱼₖ) − tⱼ,yⱼ), where class k has the predictions A·xₖ. `target` counts classes from 0."""

    def __init__(
        self, features: Features, classes: int, target: Tensor, weights: Tensor, typical: Tensor, sketched: bool
    ) -> None:
        """`typical` is that of one class."""
        self.device, self.rank = target.device, len(target) * classes
        self.precision = features.matrix.precision
        self._whole, self._classes, self._target, self._weights = features, classes, target.long()[None], weights
        self._column_typical, self._sketched = typical, sketched
        self._fused = None
        if isinstance(features.matrix, Compiled):
            self._fused = FusedSoftmaxPass(features, classes, self._target[0], weights)
        self.restrict(None)

    def restrict(self, coordinates: Tensor | None) -> None:
        self._features = ClassFeatures(self._whole, self._classes, coordinates, self._column_typical)
        self.size, self.coordinates = self._features.size, coordinates
        self._remembered: Tensor | None = None
        self._latest: tuple[Tensor, Tensor] | None = None  # a point, and its predictions
        self._checked: tuple[Tensor, Plane] | None = None  # the latest evidence, which `evaluate` can reuse

    def _predict(self, x: Tensor, precise: bool = False) -> Tensor:
        if precise or self._latest is None or not (self._latest[0] is x or torch.equal(self._latest[0], x)):
            self._latest = x, self._features.times(x, precise)
        return self._latest[1]

    def _tangent(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value, the tangent's offset, which is the entropy, and the weighted slopes."""
        logs = log_shares(t)
        work.charge(work.vectors(12, 0) + work.ROW * t.numel())
        shares = logs.exp()
        value, offset = -self._weights @ logs.gather(0, self._target)[0], -self._weights @ (shares * logs).sum(0)
        slopes = shares.scatter_(0, self._target, logs.gather(0, self._target).expm1_())
        return value, offset, slopes.mul_(self._weights)

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self._checked and self._checked[0] is x:
            (_, plane), self._checked = self._checked, None
            return x.new_tensor(plane.value), plane.slope if self.coordinates is None else plane.slope[self.coordinates]
        if self._fused and self.coordinates is None:
            plane = self._evidence(x)
            return x.new_tensor(plane.value), plane.slope
        value, _, slopes = self._tangent(self._predict(x))
        return value, self._features.transposed_times(slopes)

    def evidence(self, x: Tensor) -> Plane:
        self._checked = x, self._evidence(x)
        return self._checked[1]

    def _evidence(self, x: Tensor) -> Plane:
        if not self._fused or self.coordinates is not None:
            return self._plane(self._predict(x, precise=True))
        value, offset, slope, t = self._fused(x)
        self._latest = x, t
        return Plane(value, offset, slope)

    def plane_at(self, constants: Tensor) -> Plane:
        """The tangent where each class has one prediction for all rows."""
        return self._plane(constants[:, None].expand(-1, len(self._weights)))

    def _plane(self, t: Tensor) -> Plane:
        value, offset, slopes = self._tangent(t)
        return _plane_of(value, offset, self._whole_slope(slopes))

    def _whole_slope(self, slopes: Tensor) -> Tensor:
        return flattened(self._whole.transposed_times(slopes, precise=True), self._whole.intercept)

    def sample(self, x: Tensor, whole: bool) -> Sample:
        if whole or self.coordinates is None:
            plane = self._evidence(x)
            return Sample(plane.value, plane)
        value, offset, slopes = self._tangent(self._predict(x, precise=True))
        plane = _plane_of(value, offset, self._features.transposed_times(slopes, precise=True))
        return Sample(plane.value, plane)

    def values(self, x: Tensor, direction: Tensor, lengths: Tensor) -> Tensor:
        t, change = (self._features.times(v, precise=True) for v in (x, direction))
        return torch.stack([-self._weights @ log_shares(t + a * change).gather(0, self._target)[0] for a in lengths])

    def costs(self) -> Costs:
        features, classes = self._features.costs()
        one, rows = Costs.of(features, None, float(self._weights.sum())), len(self._weights)
        hessian = one.exact_hessian * (self.size / features.size) ** 2 * 4 + CLASS_COST * self._classes**2
        evaluation = one.evaluation * (1 + classes / 4) + 2 * ROW_COST * rows * self._classes
        outputs = self._classes if self.coordinates is None else 0  # a working set differs from class to class
        root = one.root * (self.size / features.size) ** 2 * self._classes
        return Costs(evaluation, hessian, hessian, root, one.weight, rows, one.pairs, outputs)

    def _shares(self, x: Tensor, damping: float) -> Tensor:
        """The probabilities, where a row that is far on the wrong side has more for its own class."""
        t = self._predict(x)
        shares, behind = t.softmax(0), t.amax(0, keepdim=True) - t.gather(0, self._target)
        work.charge(work.vectors(10, 0) + work.ROW * t.numel())
        if damping > 1:  # steps keep being cut short, by classes that had seemed out of the question
            shares.clamp_(min=UNLIKELY * damping / (1 + (t.amax(0) - t).square_()))
        least = min(damping, 1.0) * WRONG_SIDE * behind.sign() / (1 + behind)
        return shares.scatter_(0, self._target, shares.gather(0, self._target).maximum(least))

    def hessian(self, x: Tensor, damping: float, boost: float) -> Tensor:
        return self._features.hessian(self._shares(x, damping), self._weights, True, self._sketched and boost == 1)

    def expansions(self, points: Tensor, dampings: Tensor) -> tuple[Tensor, ...]:
        parts = points.split(max(1, COUPLINGS // (self._classes**2 * max(1, len(self._weights)))))
        return tuple(map(torch.cat, zip(*map(self._expansions, parts), strict=True)))

    def _expansions(self, points: Tensor) -> tuple[Tensor, ...]:
        (rows, y, weights, products, _), classes = self._table, self._classes
        places = stacked(torch.arange(self.size, device=self.device), classes, self._whole.intercept)
        order, t = places.flatten().argsort(), points[:, places] @ rows.T
        logs, is_own = log_shares(t.transpose(0, 1)).transpose(0, 1), one_hot(y, classes).T
        shares, values = logs.exp(), -(logs * is_own).sum(1)
        slopes = shares * (1 - is_own)
        slopes -= is_own * slopes.sum(1, keepdim=True)
        couplings = -shares[:, :, None] * shares[:, None] * (1 - torch.eye(classes).to(shares))[:, :, None]
        couplings.diagonal(dim1=1, dim2=2).copy_(-couplings.sum(2).mT)
        blocks = (couplings.mul_(weights) @ products).unflatten(3, (rows.shape[1], -1))
        hessians = blocks.transpose(2, 3).reshape(-1, self.size, self.size)[:, order][:, :, order]
        offsets = -(shares * logs).sum(1) @ weights
        return values @ weights, values @ weights, offsets, ((slopes * weights) @ rows).flatten(1)[:, order], hessians

    @Lazy
    def _table(self) -> Table:
        return Table.of(self._whole, self._target[0], self._weights)

    def block_diagonal(self, x: Tensor, damping: float, block: Tensor | None) -> BlockDiagonal:
        shares, features = self._shares(x, damping), self._features
        whole, alone = self._whole, complements(shares).mul_(shares).mul_(self._weights)
        intercepts, gram, coupling = self._classes * whole.intercept, None, None
        if block is not None:
            gram = block_gram(whole, block, alone.sum(0), self._column_typical)
            coupling = -(shares * self._weights) @ shares.T
            coupling.diagonal().copy_(alone.sum(1))
        if gram is not None and len(gram) == whole.size:  # the product has a diagonal of its own
            parts = (
                alone.sum(1, keepdim=True) / alone.sum().clamp(min=1e-300) * v for v in (gram.diagonal(), gram[-1])
            )
            squares, border = (flattened(part, whole.intercept) for part in parts)
        else:
            squares, border = features.diagonal(alone), features.transposed_times(alone)
        owners = None if self.coordinates is None else features.owners
        return BlockDiagonal(squares, border, intercepts, self._classes, owners, block, gram, coupling)

    def expansion(self, x: Tensor, chosen: Tensor | None) -> SoftmaxExpansion:
        t = self._predict(x, precise=True)
        return SoftmaxExpansion(self._features, chosen, t, self._target, self._weights, self._whole_slope)

    def typical_curvature(self) -> Tensor:
        return self._features.typical

    def curvature(self, x: Tensor, memory: float) -> Deferred:
        shares = self._shares(x, 1.0)
        if self._remembered is not None:
            shares.clamp_(min=memory * self._remembered)
        self._remembered = shares
        hessian = partial(self._features.hessian, shares, self._weights, sketched=self._sketched)
        return Deferred(partial(hessian, False), partial(hessian, True))
