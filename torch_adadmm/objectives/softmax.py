"""fᵢ for more than two classes."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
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
from torch_adadmm.linalg.matrices.base import Derive
from torch_adadmm.linalg.matrices.compiled import Compiled
from torch_adadmm.linalg.matrices.csr import Csr
from torch_adadmm.linalg.sketch import block_gram
from torch_adadmm.losses.logistic import WRONG_SIDE
from torch_adadmm.objectives.base import Deferred, Plane
from torch_adadmm.objectives.fused import FusedSoftmaxPass
from torch_adadmm.objectives.intercept_expansion import InterceptExpansion
from torch_adadmm.objectives.rows import ROW_COST, Costs, Expansion, RowObjective, Sample, Table, rounding_of
from torch_adadmm.objectives.softmax_expansion import SoftmaxExpansion, log_shares

UNLIKELY = 1e-3
NEGLIGIBLE = 1e-12  # a probability in single precision. Products of smaller ones are subnormal, and slow.
COUPLINGS = 2**20  # of a pair of classes in a row, that are held at once
CLASS_COST = 2e5  # of the calls for one pair of classes


def _damped_shares(t: Tensor, target: Tensor, damping: float) -> Tensor:
    """The probabilities, where a row that is far on the wrong side has more for its own class."""
    shares, behind = t.softmax(0), t.amax(0, keepdim=True) - t.gather(0, target)
    work.charge(work.vectors(10, 0) + work.ROW * t.numel())
    if damping > 1:  # steps keep being cut short, by classes that had seemed out of the question
        shares.clamp_(min=UNLIKELY * damping / (1 + (t.amax(0) - t).square_()))
    least = min(damping, 1.0) * WRONG_SIDE * behind.sign() / (1 + behind)
    return shares.scatter_(0, target, shares.gather(0, target).maximum(least))


class SoftmaxObjective(RowObjective):
    """Σ weightⱼ·(log Σₖ exp(tⱼₖ) − tⱼ,yⱼ), where class k has the predictions A·xₖ. `target` counts classes from 0."""

    def __init__(
        self, features: Features, classes: int, target: Tensor, weights: Tensor, typical: Tensor, sketched: bool
    ) -> None:
        """`typical` is that of one class."""
        self.device, self.rank = target.device, len(target) * classes
        self.precision, self._is_dense = features.matrix.precision, not isinstance(features.matrix, Csr)
        if self._is_dense:
            self.precision = torch.finfo(features.matrix.dtype).eps
        self.rounding = rounding_of(self.precision, features.matrix.entries * classes)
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

    def _known(self, x: Tensor) -> Tensor | None:
        """The predictions there, if they are the latest."""
        return self._latest[1] if self._latest and (self._latest[0] is x or torch.equal(self._latest[0], x)) else None

    def _predict(self, x: Tensor, precise: bool = False) -> Tensor:
        if precise or (t := self._known(x)) is None:
            t = self._features.times(x, precise)
            self._latest = x, t
        return t

    @property
    def _dtype(self) -> torch.dtype:
        """Of the present request's products."""
        return torch.float64 if self.precise else self._whole.matrix.dtype

    def _pass(self, x: Tensor, whole: bool, precise: bool) -> Plane:
        """The tangent, with a slope along all coordinates or along the working set."""
        if self.coordinates is None or (whole and self._is_dense):  # its zeros cost less than all the predictions
            return self._whole_pass(x, precise)
        if whole:
            return self._plane(lambda derive: self._whole_slope(derive(self._predict(x, True), slice(None))))
        if not self._is_dense:
            features, t = self._features, self._predict(x, precise)
            return self._plane(lambda derive: features.transposed_times(derive(t, slice(None)), precise))
        return self._plane(lambda derive: self._features.fused_gradient(x, derive, precise))

    def _everywhere(self, x: Tensor) -> Tensor:
        if self.coordinates is None:
            return x
        return x.new_zeros(self._classes * self._whole.size).index_copy_(0, self.coordinates, x)

    def _whole_pass(self, x: Tensor, precise: bool) -> Plane:
        if not self._fused:
            return self._plane(partial(self._whole_gradient, x, precise))
        value, offset, slope, t = self._fused(self._everywhere(x), precise)
        self._latest = x, t
        return Plane(value, offset, slope)

    def _whole_gradient(self, x: Tensor, precise: bool, derive: Derive) -> Tensor:
        stack = stacked(self._everywhere(x), self._classes, self._whole.intercept)
        return flattened(self._whole.fused_gradient(stack, derive, precise), self._whole.intercept)

    def _by_blocks(self, x: Tensor) -> Iterator[tuple[slice, Tensor]]:
        return self._features.by_blocks(x, self._known(x), self._dtype)

    def _plane(self, slope_by: Callable[[Derive], Tensor]) -> Plane:
        """The tangent's offset is the entropy. Its two numbers come from the device in one read."""
        sums = self._weights.new_zeros(2)

        def derive(t: Tensor, rows: slice) -> Tensor:
            target, weights, logs = self._target[:, rows], self._weights[rows], log_shares(t)
            work.charge(work.vectors(12, 0) + work.ROW * t.numel())
            shares, own = logs.exp(), logs.gather(0, target)
            sums.sub_(torch.stack([own[0], logs.mul_(shares).sum(0)]).double() @ weights)
            return shares.scatter_(0, target, own.expm1_()).mul_(weights.to(t.dtype))

        slope = slope_by(derive)
        value, offset = sums.tolist()
        return Plane(value, offset, slope)

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self._checked and self._checked[0] is x:
            (_, plane), self._checked = self._checked, None
            slope = plane.slope if self.coordinates is None else plane.slope[self.coordinates]
        else:
            slope = (plane := self._pass(x, whole=False, precise=bool(self._fused) and not self.rounding)).slope
        return x.new_full((), plane.value), slope

    def evidence(self, x: Tensor) -> Plane:
        self._checked = x, self._pass(x, whole=True, precise=True)
        return self._checked[1]

    def rough_evidence(self, x: Tensor) -> Plane:
        self._checked = x, replace(self._pass(x, whole=True, precise=not self.rounding), is_rough=bool(self.rounding))
        return self._checked[1]

    def plane_at(self, constants: Tensor) -> Plane:
        """The tangent where each class has one prediction for all rows. Dense rows need only each class's sum."""
        if not self._is_dense:
            t = constants[:, None].expand(-1, len(self._weights))
            return self._plane(lambda derive: self._whole_slope(derive(t, slice(None))))
        whole, target, logs = self._whole, self._target[0], log_shares(constants[:, None])[:, 0]
        work.charge(4 * whole.matrix.product_seconds())
        sums = constants.new_zeros(self._classes, whole.size)
        for block, rows in whole.row_blocks():
            sums.index_add_(0, target[block], rows.mul_(self._weights[block, None]))
        numbers = torch.stack([logs[target] @ self._weights, logs.exp() @ logs * self._weights.sum()]).neg_().tolist()
        return Plane(numbers[0], numbers[1], flattened(logs.exp().outer(sums.sum(0)).sub_(sums), whole.intercept))

    def _whole_slope(self, slopes: Tensor) -> Tensor:
        return flattened(self._whole.transposed_times(slopes, precise=True), self._whole.intercept)

    def sample(self, x: Tensor, whole: bool) -> Sample:
        plane = self._pass(x, whole, self.precise)
        return Sample(plane.value, plane)

    def values(self, x: Tensor, direction: Tensor, lengths: Tensor) -> Tensor:
        total = torch.zeros_like(lengths)
        lines = (self._features.by_blocks(v, None, self._dtype) for v in (x, direction))
        for (rows, t), (_, change) in zip(*lines, strict=True):
            own = torch.cat([log_shares(t + a * change).gather(0, self._target[:, rows]) for a in lengths])
            total -= own.double() @ self._weights[rows]
        return total

    def costs(self) -> Costs:
        features, classes = self._features.costs()
        one, rows = Costs.of(features, None, float(self._weights.sum())), len(self._weights)
        rates, widened = one.rates, (self.size / features.size) ** 2
        hessian = one.exact_hessian * widened * 4 + CLASS_COST * self._classes**2 / rates.calls
        products = one.evaluation * classes / 4 * (rates.stream / rates.single if self._is_dense else 1)
        return replace(
            one,
            evaluation=one.evaluation + products + 2 * ROW_COST * rows * self._classes / rates.stream,
            sampled_hessian=hessian,
            exact_hessian=hessian,
            root=one.root * widened * self._classes,
            outputs=self._classes if self.coordinates is None else 0,  # a working set differs from class to class
            rounding=self.rounding,
        )

    def _shares(self, x: Tensor, damping: float) -> Tensor:
        if not self._whole.matrix.is_frugal:
            return _damped_shares(self._predict(x), self._target, damping)
        shares = x.new_empty(self._classes, len(self._weights))  # the predictions would take as much room again
        for rows, t in self._by_blocks(x):
            shares[:, rows] = _damped_shares(t.double(), self._target[:, rows], damping)
        return shares

    def hessian(self, x: Tensor, damping: float, boost: float, taken: float = 1.0) -> Tensor:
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
        features, whole, intercepts = self._features, self._whole, self._classes * self._whole.intercept
        by_row, by_class = torch.empty_like(self._weights), x.new_zeros(self._classes)
        coupling = None if block is None else x.new_zeros(self._classes, self._classes)

        def curvatures() -> Iterator[tuple[slice, Tensor]]:
            for rows, t in self._by_blocks(x):
                shares, weights = _damped_shares(t, self._target[:, rows], damping), self._weights[rows].to(t.dtype)
                shares = shares if t.dtype == torch.float64 else shares.clamp_(min=NEGLIGIBLE)
                alone = complements(shares).mul_(shares).mul_(weights)
                by_row[rows] = alone.sum(0)
                by_class.add_(alone.sum(1))
                if coupling is not None:
                    coupling.sub_((shares * weights) @ shares.T)
                yield rows, alone

        takes_all = block is not None and len(block) == len(whole.scale)  # the product has a diagonal of its own
        if takes_all:
            deque(curvatures(), 0)
        else:
            squares, border = features.diagonal_and_border(curvatures())
        gram = None if block is None else block_gram(whole, block, by_row, self._column_typical)
        if coupling is not None:
            coupling.diagonal().copy_(by_class)
        if takes_all and gram is not None:
            parts = (by_class / by_class.sum().clamp(min=1e-300)).outer
            squares, border = (flattened(parts(v), whole.intercept) for v in (gram.diagonal(), gram[-1]))
        owners = None if self.coordinates is None else features.owners
        return BlockDiagonal(squares, border, intercepts, self._classes, owners, block, gram, coupling)

    def expansion(self, x: Tensor, chosen: Tensor | None) -> Expansion:
        first = self.size - self._classes  # intercept
        if self._is_dense and self._whole.intercept and chosen is not None and bool((chosen >= first).all()):
            passes = partial(self._by_blocks, x), partial(self._whole_gradient, x, True), self._features.term_sizes
            return InterceptExpansion(chosen - first, self._classes, self._target, self._weights, *passes)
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
