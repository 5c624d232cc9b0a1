"""The matrix coupling ⊗ gram + I ⊗ diag(ridge), and an inverse that is near enough for a preconditioner."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.curvature.base import Curvature
from torch_adadmm.linalg.factor import Inverse
from torch_adadmm.linalg.kernels.cholesky import factor_in_place, solver_of

BAND = 6.0  # eigenvalues of the coupling within this ratio share a factor
MAX_BANDS = 3
DAMPING = 1e-5  # of a block's diagonal, which its factor in single precision needs


class _Factor:
    """Of weight·gram + diag(ridge), with a unit diagonal and in single precision."""

    def __init__(self, gram: Tensor, weight: float, ridge: Tensor, damping: float) -> None:
        self._scale = ridge.add(gram.diagonal().clamp(min=0), alpha=weight).rsqrt_().nan_to_num_(0.0, 0.0)
        unit = (gram * self._scale).mul_(weight * self._scale[:, None]).float().nan_to_num_(0.0, 0.0, 0.0).numpy()
        work.charge(work.vectors(6, unit.size))
        while True:
            self._factor = unit.copy()
            np.fill_diagonal(self._factor, 1 + damping)
            if factor_in_place(self._factor):
                break
            damping *= 30

    def solve(self, rows: Tensor) -> Tensor:
        work.charge(work.vectors(6, rows.numel()) + work.PRODUCT * len(rows) * self._factor.size)
        rows = rows * self._scale
        size = float(rows.abs().max()) or 1.0
        single = rows.div_(size).float().numpy()
        if len(rows) == 1:
            solved = solver_of(self._factor)(single[0])[None]
        else:
            solved = lapack.spotrs(self._factor.T, single.T, lower=1, overwrite_b=1)[0].T
        return torch.from_numpy(solved) * (size * self._scale)


class _DeviceFactor:
    """The same on a GPU, in double precision."""

    def __init__(self, gram: Tensor, weight: float, ridge: Tensor, damping: float) -> None:
        self._scale = ridge.add(gram.diagonal().clamp(min=0), alpha=weight).rsqrt_().nan_to_num_(0.0, 0.0)
        unit = (gram * self._scale).mul_(weight * self._scale[:, None]).nan_to_num_(0.0, 0.0, 0.0)
        while True:
            unit.diagonal().fill_(1 + damping)
            self._factor, failed = torch.linalg.cholesky_ex(unit)
            if not failed:
                break
            damping *= 30

    def solve(self, rows: Tensor) -> Tensor:
        return torch.cholesky_solve((rows * self._scale).T, self._factor).T * self._scale


class KroneckerInverse:
    """In the coupling's eigenvectors the product falls apart into one shifted Gram matrix for each eigenvalue."""

    def __init__(self, coupling: Tensor | None, gram: Tensor, ridge: Tensor, damping: float) -> None:
        """Only the coupling's shape counts: it is scaled to a trace of 1. None stands for one output."""
        self._vectors, values = None, gram.new_ones(1)
        if coupling is not None:
            values, self._vectors = torch.linalg.eigh((coupling / coupling.trace()).nan_to_num_(0.0, 0.0, 0.0))
            # The first belongs to a shift of all classes, which has no curvature.
            values = values.clamp_(min=max(float(values[1]), 1e-3 * float(values[-1]), 1e-300))
        width = max(np.log(BAND), float((values[-1] / values[0]).log()) / MAX_BANDS + 1e-9)
        bands = (values[-1] / values).log_().div_(width).floor_()
        self._bands: list[tuple[Tensor, _Factor | _DeviceFactor]] = []
        factor = _Factor if gram.is_cpu else _DeviceFactor
        for band in bands.unique():
            members = (bands == band).nonzero()[:, 0]
            weight = float(values[members].log().mean().exp())
            self._bands.append((members, factor(gram, weight, ridge, damping)))

    def __call__(self, stack: Tensor) -> Tensor:
        """Of a row for each output."""
        if self._vectors is None:
            return self._bands[0][1].solve(stack)
        turned = self._vectors.T @ stack
        for members, factor in self._bands:
            turned[members] = factor.solve(turned[members])
        return self._vectors @ turned


@dataclass(frozen=True)
class Kronecker(Curvature):
    """A vector holds one output's columns after another's."""

    coupling: Tensor | None  # with a trace of 1. None stands for one output.
    gram: Tensor
    ridge: Tensor  # of each column

    def times(self, v: Tensor) -> Tensor:
        stack = v.unflatten(-1, (-1, len(self.gram)))
        work.charge(work.vectors(2, self.gram.numel() // 2) + work.PRODUCT * v.numel() * len(self.gram))
        image = stack @ self.gram
        if self.coupling is not None:
            image = self.coupling @ image
        return image.addcmul_(self.ridge, stack).flatten(-2)

    def diagonal(self) -> Tensor:
        squares = self.gram.diagonal()
        return ((squares if self.coupling is None else self.coupling.diagonal().outer(squares)) + self.ridge).flatten()

    def rough_inverse(self) -> Inverse:
        inverse, columns = KroneckerInverse(self.coupling, self.gram, self.ridge, DAMPING), len(self.gram)
        return lambda v: inverse(v.view(-1, columns)).flatten()
