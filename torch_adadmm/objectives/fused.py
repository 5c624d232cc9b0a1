import numpy as np
import torch
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.linalg import kernels
from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.matrices.compiled import Compiled
from torch_adadmm.linalg.matrices.compiled_dense import CompiledDense

SOFTMAX_BLOCK = 2**17  # entries of dense rows, which stay in the cache between the two products
FEW_CLASSES = 16  # for each so many, a block grows by that much
MANY_CLASSES = 64  # with more of them, adding up the blocks' slopes costs more than the cache saves


class FusedPass:
    """Predictions, loss and gradient in one call, which reads the data once.

    The vectors around it are numpy's, whose small operations cost a third of torch's.
    """

    def __init__(self, features: Features, kernel: int, target: Tensor, weights: Tensor) -> None:
        assert isinstance(features.matrix, Compiled)
        self._features, self._matrix, self._kernel = features, features.matrix, kernel
        self._rows = target.contiguous(), weights.contiguous()

    @work.charged(
        lambda fused, x, t, wanted: (
            fused._matrix.product_seconds() + wanted.matrix.product_seconds() + work.ROW * len(t)
        )
    )
    def __call__(self, x: Tensor, predictions: Tensor, wanted: Features) -> tuple[float, float, Tensor]:
        """The value, the tangent's offset, and the gradient along some columns. It overwrites `predictions`."""
        features, point, sums = self._features, x.numpy(), np.zeros(3)
        width = len(features.scale)
        with np.errstate(all="ignore"):  # a run that blows up is noticed by the master
            w = point[:width] * features.scale.numpy()
            shift = float(point[width:].sum() - (w * features.center.numpy()).sum())
            if wanted is not features:
                residuals = torch.empty_like(predictions)
                predictions.copy_(self._matrix.times(torch.from_numpy(w)))
                value, offset = self.residuals(predictions, shift, residuals)
                return value, offset, wanted.transposed_times(residuals, precise=True)
            slope = np.zeros(width + 1)
            self._matrix.call("pass", self._kernel, w, shift, *self._rows, predictions, sums, slope)
            value, offset, slope[-1] = sums.tolist()
            slope[:-1] = (slope[:-1] - slope[-1] * features.center.numpy()) * features.scale.numpy()
        return value, offset, torch.from_numpy(slope[: features.size])

    def residuals(self, predictions: Tensor, shift: float, out: Tensor) -> tuple[float, float]:
        """Shifts the predictions, and fills `out` with weight·loss′. Returns the value and the tangent's offset."""
        sums = np.zeros(3)
        kernels.call("residuals", self._kernel, len(out), shift, predictions, *self._rows, out, sums)
        return float(sums[0]), float(sums[1])


class FusedSoftmaxPass:
    """The same for several classes. Sparse rows read the coefficients of all classes from one line of the cache."""

    def __init__(self, features: Features, classes: int, target: Tensor, weights: Tensor) -> None:
        assert isinstance(features.matrix, Compiled)
        self._features, self._matrix, self._classes = features, features.matrix, classes
        self._rows = target.contiguous().numpy(), weights.contiguous().numpy()
        self._columns = features.scale.contiguous(), features.center.contiguous()
        self._w, self._slope = np.zeros((2, len(features.scale), classes))

    @work.charged(
        lambda fused, x, precise: (
            2 * fused._matrix.product_seconds(fused._classes) + work.ROW * fused._classes * len(fused._rows[0])
        )
    )
    def __call__(self, x: Tensor, precise: bool) -> tuple[float, float, Tensor, Tensor]:
        """The value, the tangent's offset, the gradient, and the predictions with a row for each class."""
        (width, classes), intercept = self._w.shape, self._features.intercept
        shift, sums = x[-classes:].clone() if intercept else x.new_zeros(classes), x.new_zeros(2 + classes)
        t, slope = np.empty((self._matrix.shape[0], classes)), torch.empty_like(x)
        kernels.call("by_columns", classes, width, x.contiguous(), *self._columns, self._w, shift)
        if isinstance(self._matrix, CompiledDense):
            self._dense_pass(self._matrix, shift, t, sums, precise)
        else:
            room = np.empty(classes)
            self._matrix.call("softmax_pass", classes, self._w, shift, *self._rows, t, room, sums, self._slope)
        kernels.call("by_classes", classes, width, self._slope, *self._columns, sums[2:], slope)
        if intercept:
            slope[-classes:] = sums[2:]
        return float(sums[0]), float(sums[1]), slope, torch.from_numpy(t).T

    def _dense_pass(self, matrix: CompiledDense, shift: Tensor, t: np.ndarray, sums: Tensor, precise: bool) -> None:
        (target, weights), data = self._rows, matrix.data.numpy()
        dtype, classes = np.float64 if precise else data.dtype, self._classes
        with np.errstate(all="ignore"):
            w = self._w.astype(dtype, copy=False)
            for block in matrix.blocks(entries=SOFTMAX_BLOCK * (1 + min(classes, MANY_CLASSES) // FEW_CLASSES)):
                rows, r = data[block].astype(dtype, copy=False), np.empty_like(t[block])
                t[block] = rows @ w
                kernels.call("softmax_residuals", *r.shape, shift, t[block], target[block], weights[block], r, sums)
                residuals = r.astype(dtype, copy=False)
                self._slope += rows.T @ residuals if classes > FEW_CLASSES else (residuals.T @ rows).T
