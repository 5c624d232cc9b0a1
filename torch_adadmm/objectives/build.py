"""Wraps a user's array as a Matrix, and a Matrix as Features."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse

from torch_adadmm.objectives.columns import Columns
from torch_adadmm.objectives.dense import DenseMatrix
from torch_adadmm.objectives.features import Features
from torch_adadmm.objectives.matrix import Matrix
from torch_adadmm.objectives.sparse import SparseMatrix

FAR = 30  # standard deviations from 0. Centring such a column on the fly would cancel too many digits.


def as_matrix(features: Any, dtype: str, device: torch.device) -> Matrix:
    """Shares the caller's memory where the type and the device allow."""
    if sparse.issparse(features):
        return SparseMatrix(sparse.csr_array(features).astype(dtype, copy=False), device)
    if isinstance(features, np.ndarray) and not features.flags.writeable:
        with warnings.catch_warnings(action="ignore"):  # torch warns of a write that never comes
            features = torch.from_numpy(features)
    return DenseMatrix(torch.as_tensor(features, dtype=getattr(torch, dtype), device=device))


def centred_features(matrix: Matrix, columns: Columns, intercept: bool) -> Features:
    center, scale, variance = (v.to(matrix.device) for v in (columns.center, columns.scale, columns.variance))
    far = (center.square() > FAR**2 * variance) & (scale > 0)
    if far.any():
        shift = (center * far).to(matrix.dtype).double()
        matrix, center = matrix.shifted(shift), center - shift
    return Features(matrix, center, scale, intercept)
