from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.curvature.block_diagonal import BlockDiagonal
from torch_adadmm.linalg.factor import MAX_MATRIX, Inverse, cholesky_inverse
from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.lanczos import leading_eigenpair
from torch_adadmm.linalg.lazy import Lazy
from torch_adadmm.linalg.matrices.base import GPU_ENTRIES
from torch_adadmm.linalg.matrices.compiled import Compiled
from torch_adadmm.linalg.matrices.dense import Picked
from torch_adadmm.linalg.sketch import Sketch, block_gram, sample_size
from torch_adadmm.losses import Loss
from torch_adadmm.objectives.ascent import Ascent, make_ascent
from torch_adadmm.objectives.base import Deferred, Plane
from torch_adadmm.objectives.fused import FusedPass
from torch_adadmm.objectives.linear_expansion import LinearExpansion
from torch_adadmm.objectives.row_duals import RowDuals
from torch_adadmm.objectives.rows import Costs, RowObjective, Sample, Table, rounding_of
from torch_adadmm.objectives.state import LinearState, MultiplierState

FLAT = 0.1  # of the mean curvature. A rare column's rows can all go flat, and then its step has no bound.
PROBED_ROWS = 2**13  # at a time, which keeps their losses at every length in the cache


class LinearObjective(RowObjective):
    """fᵢ(x) = Σ weightⱼ·loss(aⱼ·x, yⱼ) over this worker's rows. The weights of all workers sum to 1."""

    def __init__(
        self, features: Features, loss: Loss, target: Tensor, weights: Tensor, typical: Tensor, sketched: bool = False
    ) -> None:
        """With `sketched`, a costly Hessian may come from a sample of the rows."""
        self.device, self.rank = target.device, len(target)
        self.quadratic, self.precision = loss.quadratic, features.matrix.precision
        self._whole, self._loss, self._target, self._weights = features, loss, target, weights
        self._whole_typical, self._sketched = typical, sketched
        self._sign = -1.0 if loss.curvature_range[1] < 0 else 1.0
        self._remembered: Tensor | float = 0.0
        self._predictions, self._scratch = target.new_empty(2, len(target))
        self._checked: tuple[Tensor, float, Tensor] | None = None  # the latest evidence, which `evaluate` can reuse
        self._kinked, self.rounding = loss, rounding_of(self.precision, features.matrix.entries)
        self._ascent: Ascent | None = None
        self._duals: RowDuals | None = None
        self._whole_sketch = Sketch(features, typical, 0)
        self._sketch: Sketch | None
        self._fused: FusedPass | None
        self.restrict(None)

    def restrict(self, coordinates: Tensor | None) -> None:
        self.smooth(0.0)
        self._features, self._typical = self._whole, self._whole_typical  # these let the last set's columns go
        self._sketch = self._fused = None
        if coordinates is not None:
            self._features = self._whole.restricted(coordinates[: len(coordinates) - self._whole.intercept])
            self._typical = self._whole_typical[coordinates]
        self.size = self._features.size
        rows = sample_size(self._features, self.quadratic) if self._sketched else None
        # Columns that are not copied cost a pass over all of them, so their rows are not sized anew for each set.
        wider = self._whole_sketch if isinstance(self._features.matrix, Picked) else None
        self._sketch = Sketch(self._features, self._typical, rows, wider) if rows else None
        self.exact_curvature = self._sketch is None
        if coordinates is not None or self.coordinates is not None:
            self._checked = None
        self.coordinates = coordinates
        if self._loss.kernel is not None and isinstance(self._features.matrix, Compiled):
            self._fused = FusedPass(self._features, self._loss.kernel, self._target, self._weights)
        self._latest: Tensor | None = None  # the point whose predictions are held

    def twin(self) -> Self:
        twin = super().twin()
        twin._predictions, twin._scratch, twin._checked = *self._target.new_empty(2, len(self._target)), None
        return twin

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self._checked and torch.equal(x, self._checked[0]):
            self._latest, self._predictions, self._scratch = x, self._scratch, self._predictions
            (_, number, gradient), self._checked = self._checked, None
            return x.new_full((), number), gradient
        self._latest = x
        sums, gradient = self._pass(x, self._predictions, self._features, tangent=False, precise=False)
        return sums[0], gradient

    def _pass(
        self, x: Tensor, predictions: Tensor, wanted: Features, tangent: bool, precise: bool
    ) -> tuple[Tensor, Tensor]:
        """One pass over the rows, which fills `predictions`. Returns sums of the losses, and the slope along `wanted`.

        The first sum is of the loss as it is smoothed. For a `tangent`, the true loss and the tangent's offset follow.
        """
        is_smoothed = self._loss is not self._kinked
        if self._fused and not is_smoothed:
            value, offset, slope = self._fused(x, predictions, wanted)
            return torch.from_numpy(np.array([value, value, offset])), slope
        sums = x.new_zeros(3 if tangent else 1)

        def derive(t: Tensor, rows: slice) -> Tensor:
            predictions[rows], weights, y = t, self._weights[rows], self._target[rows]
            loss, t = self._loss.of_rows(rows), t.double() * (weights > 0)  # a row without weight may overflow
            if tangent:
                values, slopes, offsets = loss.tangent(t, y)
                value = values @ weights
                sums.add_(
                    torch.stack([loss.evaluate(t, y)[0] @ weights if is_smoothed else value, value, offsets @ weights])
                )
            else:
                values, slopes = loss.evaluate(t, y)
                sums.add_(weights @ values)
            return slopes.mul_(weights)

        if wanted is self._features:
            return sums, wanted.fused_gradient(x, derive, precise)
        return sums, wanted.transposed_times(derive(self._features.times(x, precise), slice(None)), precise)

    def curvature(self, x: Tensor, memory: float) -> Deferred:
        return self._with_memory(self._loss.curvature(self._predict(x), self._target), memory)

    def true_curvature(self, x: Tensor, memory: float) -> Deferred:
        if not (self._kinked.smooth and self._kinked.convex):
            return self.curvature(x, memory)
        return self._with_memory(self._loss.second_derivative(self._predict(x), self._target), memory)

    def _with_memory(self, curvatures: Tensor, memory: float) -> Deferred:
        self._remembered = curvatures if self.quadratic else curvatures.clamp_(min=memory * self._remembered)
        weights = (self._remembered * self._weights).abs_()
        signed = Tensor.neg_ if self._sign < 0 else lambda curvature: curvature
        features, source = self._features, self._sketch or self._features
        return Deferred(lambda: signed(features.gram_diagonal(weights)), lambda: signed(source.gram(weights)))

    def typical_curvature(self) -> Tensor:
        return self._typical

    def evidence(self, x: Tensor) -> Plane:
        return self._evidence(x, precise=True)

    def rough_evidence(self, x: Tensor) -> Plane:
        return self._evidence(x, precise=not self.rounding)

    def _evidence(self, x: Tensor, precise: bool) -> Plane:
        sums, slope = self._pass(x, self._scratch, self._whole, tangent=True, precise=precise)
        value, offset = sums[1:].tolist()
        if self._fused or (self.rounding and self._kinked.smooth):  # `evaluate` would find the same
            self._checked = x, value, slope if self.coordinates is None else slope[self.coordinates]
        return Plane(value, offset, slope, is_rough=not precise)

    def smooth(self, smoothing: float) -> None:
        self._loss, self._smoothing = self._kinked.smoothed(smoothing), smoothing

    def sample(self, x: Tensor, whole: bool) -> Sample:
        self._latest, self._checked = x, None
        wanted = self._whole if whole else self._features
        sums, slope = self._pass(x, self._predictions, wanted, tangent=True, precise=self.precise)
        smoothed, value, offset = sums.tolist()
        return Sample(smoothed, Plane(value, offset, slope))

    def values(self, x: Tensor, direction: Tensor, lengths: Tensor) -> Tensor:
        used = self._weights > 0
        t, change = (self._features.times(v, self.precise) * used for v in (x, direction))
        total = torch.zeros_like(lengths)
        work.charge(work.ROW * len(lengths) * len(t))
        height = PROBED_ROWS if t.is_cpu else GPU_ENTRIES[0]
        for start in range(0, len(t), height):
            rows = slice(start, start + height)
            losses = self._loss.of_rows(rows).evaluate(t[rows] + lengths.outer(change[rows]), self._target[rows])[0]
            total += losses @ self._weights[rows]
        return total

    def costs(self) -> Costs:
        costs = Costs.of(self._features, self._sketch.rows if self._sketch else None, float(self._weights.sum()))
        return replace(costs, rounding=self.rounding)

    def _curvatures(self, x: Tensor, damping: float, taken: float = 1.0) -> Tensor:
        if self.quadratic:
            return self._loss.curvature(self._target, self._target)
        t = self._predict(x, self.precise) * (self._weights > 0)
        work.charge(work.ROW * len(t))
        if self._smoothing and not self._kinked.smooth:
            self._duals = RowDuals.at(self._loss, self._smoothing, t, self._target, self._duals, taken)
            return self._duals.curvatures
        if not damping:
            return self._loss.second_derivative(t, self._target)
        curvatures = self._loss.curvature(t, self._target)
        if damping != 1:
            exact = self._loss.second_derivative(t, self._target)
            curvatures = exact.add(curvatures.sub(exact).clamp_(min=0), alpha=damping)
        if self._loss is not self._kinked:
            return curvatures
        return curvatures.clamp(
            min=damping * FLAT * (self._weights @ curvatures) / self._weights.sum().clamp(min=1e-300)
        )

    def hessian(self, x: Tensor, damping: float, boost: float, taken: float = 1.0) -> Tensor:
        weights = self._curvatures(x, damping, taken) * self._weights
        if self._sketch and (boost == 1 or 2 * boost * self._sketch.rows < len(weights)):
            return self._sketch.gram(weights, boost)
        return self._features.gram(weights)

    def expansions(self, points: Tensor, dampings: Tensor) -> tuple[Tensor, ...]:
        rows, y, weights, products, used = self._table
        t, loss = points @ rows.T, self._loss.of_rows(used)
        work.charge(work.vectors(20, 0) + t.numel() * (2 * work.ROW + work.PRODUCT * products.shape[1]))
        values, slopes, offsets = loss.tangent(t, y)
        curvatures = loss.second_derivative(t[:1] if self.quadratic else t, y)
        if not self.quadratic and dampings.max() > 1e-3:
            curvatures += dampings[:, None] * (loss.curvature(t, y.expand_as(t)) - curvatures).clamp_(min=0)
        hessians = ((curvatures * weights) @ products).view(-1, self.size, self.size).expand(len(t), -1, -1)
        smoothed = values if self._loss is self._kinked else loss.evaluate(t, y)[0]
        return smoothed @ weights, values @ weights, offsets @ weights, (slopes * weights) @ rows, hessians.contiguous()

    def values_at(self, points: Tensor) -> Tensor:
        rows, y, weights, _, used = self._table
        parts, loss = points.split(max(1, 4 * PROBED_ROWS // max(1, len(rows)))), self._loss.of_rows(used)
        return torch.cat([loss.evaluate(part @ rows.T, y)[0] @ weights for part in parts])

    @Lazy
    def _table(self) -> Table:
        return Table.of(self._whole, self._target, self._weights)

    def block_diagonal(self, x: Tensor, damping: float, block: Tensor | None) -> BlockDiagonal:
        features, weights = self._features, self._curvatures(x, damping) * self._weights
        gram = None if block is None else block_gram(features, block, weights, self._typical)
        squares, border = features.diagonal_and_border(weights)
        return BlockDiagonal(squares, border, int(features.intercept), columns=block, gram=gram)

    def squares(self) -> Tensor:
        """Σ weight·a²"""
        return self._whole.gram_diagonal(self._weights)

    @property
    def ascent(self) -> Ascent:
        self._ascent = self._ascent or make_ascent(self._whole, self._kinked, self._target, self._weights)
        return self._ascent

    def multipliers(self) -> MultiplierState | None:
        moved = self._kinked.multipliers()
        return MultiplierState(moved[0].float(), moved[1]) if moved else None

    def save_state(self) -> LinearState | None:
        moved, ascent = self._kinked.multipliers(), self._ascent.save_state() if self._ascent else None
        loss = MultiplierState(moved[0].clone(), moved[1]) if moved else None
        return LinearState(loss, ascent) if loss or ascent else None

    def restore_state(self, state: object | None) -> None:
        state = state or LinearState(None, None)
        assert isinstance(state, LinearState)
        loss = state.loss
        self._kinked.set_multipliers((loss.multipliers.to(self.device, copy=True), loss.sharpness) if loss else None)
        if state.ascent or self._ascent:
            self.ascent.restore_state(state.ascent)

    def expansion(self, x: Tensor, chosen: Tensor | None) -> LinearExpansion:
        features, y = self._features, self._target
        if chosen is not None:
            features = features.restricted(chosen[chosen < len(features.scale)])
        self._latest = None  # a pass may round otherwise, and the expansion must be the same each time
        t = self._predict(x, True) * (self._weights > 0)
        loss = self._loss.majorant(t)
        slopes = loss.evaluate(t, y)[1]
        low, high = loss.slope_range(y)
        curvatures = loss.second_derivative(t, y) * ((low < slopes) & (slopes < high))
        rows = y, self._weights, slopes, curvatures
        return LinearExpansion(features, self._features, self._whole, loss, *rows, self._kinked.least_slope)

    def tilt_at(self, constant: float) -> float:
        """The slope along the intercept at a constant prediction, which needs no pass over the features."""
        return float(self._weights @ self._loss.tangent(torch.full_like(self._target, constant), self._target)[1])

    def planes_at(self, constants: Sequence[float]) -> tuple[Plane, ...]:
        """The tangents at constant predictions, whether or not some x gives them. They share one pass."""
        residuals = self._target.new_empty(len(constants), len(self._target))
        sums: list[Sequence[float]] = []
        self._checked = None
        for constant, residual in zip(constants, residuals, strict=True):
            if self._fused:
                sums.append(self._fused.residuals(self._scratch.zero_(), float(constant), residual))
                continue
            values, slopes, offsets = self._loss.tangent(torch.full_like(self._target, constant), self._target)
            sums.append(torch.stack([self._weights @ values, self._weights @ offsets]).tolist())
            torch.mul(slopes, self._weights, out=residual)
        gradients = self._whole.transposed_times(residuals, precise=True) if constants else ()
        planes = tuple(Plane(value, offset, slope) for (value, offset), slope in zip(sums, gradients, strict=True))
        if planes and self._fused and self.coordinates is None and (self._whole.intercept or not constants[0]):
            start = torch.zeros_like(planes[0].slope)  # a run often starts at the first constant
            start[-1] = constants[0]
            self._scratch.fill_(constants[0])
            self._checked = start, planes[0].value, planes[0].slope
        return planes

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

    def _predict(self, x: Tensor, precise: bool = False) -> Tensor:
        if self._latest is None or not (self._latest is x or torch.equal(self._latest, x)):
            self._latest, self._predictions = x, self._features.times(x, precise)
        return self._predictions
