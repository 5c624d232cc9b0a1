"""The change of variables between the data's columns and the solver's."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.matrices import dense
from torch_adadmm.linalg.matrices.base import Matrix
from torch_adadmm.objectives.moments import Moments, check_finite

FAR = 30  # times its spread, from which centring a column on the fly cancels too many digits
SKEWED = 1e5  # the same for a column whose outliers alone have moved its bulk from 0, as standardising it does
CHEAP = 2**16  # entries, of which a copy costs no time


@dataclass(frozen=True)
class Scaling:
    """The solver sees (x − center)·scale. A column that carries nothing has a scale of 0."""

    center: Tensor
    scale: Tensor
    variance: Tensor  # of the data's columns, about `center`
    remoteness: Tensor  # the distance of each column's centre from 0, over the spread of its bulk

    @classmethod
    def of(cls, moments: Moments, centred: bool, standardize: bool) -> "Scaling":
        check_finite(moments.scatter)
        center = moments.mean if moments.median is None else moments.median
        center = center if centred else torch.zeros_like(center)
        variance = moments.variance + (moments.mean - center).square()
        scale = ((moments.variance if centred else variance) > 0).double()
        if standardize:
            scale = torch.where(moments.variance > 0, moments.variance.rsqrt(), scale)
        center = torch.where(scale > 0, center, moments.mean) if centred else center
        spread = variance.sqrt()
        if moments.spread is not None:
            spread = torch.where(moments.spread > 0, moments.spread, spread)
        return cls(center, scale, variance, torch.where(scale > 0, center.abs() / spread, 0.0).nan_to_num_(0.0))

    @property
    def units(self) -> Tensor:
        return torch.where(self.scale > 0, self.scale, 1.0)

    def features(self, matrix: Matrix, intercept: bool) -> Features:
        far = self.remoteness > FAR
        if matrix.dense and matrix.dtype == torch.float64 and matrix.entries > CHEAP:  # only its products cancel
            far &= (self.center.square() > self.variance) | (self.remoteness > SKEWED)
        center, scale, far = (v.to(matrix.device) for v in (self.center, self.scale, far))
        # Low precision has few digits, which leaves room for those that centring cancels. So it need not be copied.
        if not (matrix.is_frugal and matrix.dtype == torch.float32 and matrix.entries > dense.SMALL) and far.any():
            shift = (center * far).to(matrix.dtype).double()
            matrix, center = matrix.shifted(shift), center - shift
        return Features(matrix, center, scale, intercept)

    def typical_curvature(self, curvature: float, intercept: bool) -> Tensor:
        """The Hessian's diagonal, if every row had the same curvature. An empty column counts as a unit one."""
        spread = torch.where(self.scale > 0, self.variance * self.scale.square(), 1.0)
        return curvature * (torch.cat([spread, spread.new_ones(1)]) if intercept else spread)

    def in_units(self, point: Tensor) -> Tensor:
        """The coefficients in the data's own units, then the intercept if there is one."""
        model, width = point.clone(), len(self.scale)
        model[..., width:] -= (model[..., :width].mul_(self.units) @ self.center)[..., None]
        return model

    def from_units(self, model: Tensor) -> Tensor:
        coef = model[..., : len(self.scale)]
        intercept = model[..., len(self.scale) :] + (coef @ self.center)[..., None]
        return torch.cat([coef / self.units * (self.scale > 0), intercept], -1)

    def coefficients(self, point: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the intercept, in the data's own units."""
        model, width = self.in_units(point).add_(0.0), len(self.scale)  # adding 0 turns −0 into 0
        intercept = model[..., width] if model.shape[-1] > width else 0.0 - model @ self.center
        return model[..., :width].numpy(), intercept.numpy()
