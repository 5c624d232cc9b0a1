"""Wraps a user's array as a Matrix."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.linalg import kernels
from torch_adadmm.linalg.matrices.base import Matrix
from torch_adadmm.linalg.matrices.compiled_dense import CompiledDense
from torch_adadmm.linalg.matrices.compiled_sparse import CompiledSparse
from torch_adadmm.linalg.matrices.csr import csr_tensor, index_type, upload
from torch_adadmm.linalg.matrices.dense import DenseMatrix
from torch_adadmm.linalg.matrices.device_sparse import DeviceSparse
from torch_adadmm.linalg.matrices.sparse import SparseMatrix

MAX_THREADS = 3  # the compiled kernels use one core, so a worker with many does better on torch


def as_matrix(features: Any, dtype: str, device: torch.device) -> Matrix:
    """Shares the caller's memory where the type and the device allow. Half precision stays as it is."""
    compiled = kernels.LIBRARY is not None and device.type == "cpu" and torch.get_num_threads() <= MAX_THREADS
    if getattr(features, "is_sparse_csr", False):
        rows = _on_device(features, getattr(torch, dtype), device)
        if not rows.is_cpu:
            return DeviceSparse(rows)
        features = sparse.csr_array(
            (rows.values().numpy(), rows.col_indices().numpy(), rows.crow_indices().numpy()), rows.shape
        )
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
    data = as_tensor(features)
    data = data.to(device) if is_half(data) else data.to(device, getattr(torch, dtype))
    return (CompiledDense if compiled and data.stride(1) == 1 and not is_half(data) else DenseMatrix)(data)


def is_half(x: Any) -> bool:
    """Of an array or a tensor. numpy has bfloat16 only from other packages, so the name decides."""
    return str(x.dtype).removeprefix("torch.") in ("float16", "bfloat16")


def as_tensor(x: Any) -> Tensor:
    """It shares an array's memory."""
    if not isinstance(x, np.ndarray):
        return torch.as_tensor(x)
    if x.dtype.name == "bfloat16":
        return as_tensor(x.view(np.int16)).view(torch.bfloat16)
    if x.flags.writeable:
        return torch.from_numpy(x)
    with warnings.catch_warnings(action="ignore"):  # torch warns of a write that never comes
        return torch.from_numpy(x)


def _on_device(rows: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Of a CSR tensor."""
    index = index_type(len(rows.values()), rows.shape)
    starts, columns = (part.to(device, index) for part in (rows.crow_indices(), rows.col_indices()))
    return csr_tensor(starts, columns, rows.values().to(device, dtype), tuple(rows.shape))
