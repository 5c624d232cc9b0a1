"""Wraps a user's array as a Matrix."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse

from torch_adadmm.errors import InputError
from torch_adadmm.linalg import kernels
from torch_adadmm.linalg.matrices.base import Matrix
from torch_adadmm.linalg.matrices.compiled_dense import CompiledDense
from torch_adadmm.linalg.matrices.compiled_sparse import CompiledSparse
from torch_adadmm.linalg.matrices.csr import upload
from torch_adadmm.linalg.matrices.dense import DenseMatrix
from torch_adadmm.linalg.matrices.device_sparse import DeviceSparse
from torch_adadmm.linalg.matrices.sparse import SparseMatrix

MAX_THREADS = 3  # the compiled kernels use one core, so a worker with many does better on torch


def as_matrix(features: Any, dtype: str, device: torch.device) -> Matrix:
    """Shares the caller's memory where the type and the device allow."""
    compiled = kernels.LIBRARY is not None and device.type == "cpu" and torch.get_num_threads() <= MAX_THREADS
    if sparse.issparse(features):
        host = features if isinstance(features, sparse.csr_array) else sparse.csr_array(features)
        host = host.astype(dtype, copy=False)
        if host.nnz and not 0 <= host.indices.min() <= host.indices.max() < host.shape[1]:
            raise InputError("The sparse matrix holds a column index outside its shape.")
        if not host.has_canonical_format:
            host = host.copy()
            host.sum_duplicates()
        if device.type != "cpu":
            return DeviceSparse(upload(host, device))
        return (CompiledSparse if compiled and max(host.nnz, *host.shape) < 2**31 else SparseMatrix)(host, device)
    if isinstance(features, np.ndarray) and not features.flags.writeable:
        with warnings.catch_warnings(action="ignore"):  # torch warns of a write that never comes
            features = torch.from_numpy(features)
    data = torch.as_tensor(features, dtype=getattr(torch, dtype), device=device)
    return (CompiledDense if compiled and data.stride(1) == 1 else DenseMatrix)(data)
