import numpy as np
import torch
from torch import Tensor

from torch_adadmm.linalg import kernels
from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.matrices.compiled import Compiled


class FusedPass:
    """Predictions, loss and gradient in one call, which reads the data once.

    The vectors around it are numpy's, whose small operations cost a third of torch's.
    """

    def __init__(self, features: Features, kernel: int, target: Tensor, weights: Tensor) -> None:
        assert isinstance(features.matrix, Compiled)
        self._features, self._matrix, self._kernel = features, features.matrix, kernel
        self._rows = target.contiguous(), weights.contiguous()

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
