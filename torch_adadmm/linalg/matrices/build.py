"""Wraps a user's array as a Matrix."""

import logging
import mmap
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_adadmm.errors import InputError
from torch_adadmm.linalg import device_memory, kernels
from torch_adadmm.linalg.matrices.base import GPU_ENTRIES, Matrix
from torch_adadmm.linalg.matrices.compiled_dense import CompiledDense
from torch_adadmm.linalg.matrices.compiled_sparse import CompiledSparse
from torch_adadmm.linalg.matrices.csr import csr_tensor, index_type, upload
from torch_adadmm.linalg.matrices.dense import DenseMatrix
from torch_adadmm.linalg.matrices.device_sparse import DeviceSparse
from torch_adadmm.linalg.matrices.pieces import Pieces
from torch_adadmm.linalg.matrices.sparse import SparseMatrix
from torch_adadmm.linalg.matrices.streamed import Streamed

log = logging.getLogger(__name__)

RESIDENT_SHARE = 0.7  # of a device's free memory. The rest is for the work on the rows.
WORTH_MAPPING = 2**26  # bytes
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
            if _fits(2 * (host.data.nbytes + host.indices.nbytes), device):  # with the transpose
                return DeviceSparse(upload(host, device))
            log.info(
                "The sparse rows do not fit the memory of %s. The CPU passes over them, which beats a stream.", device
            )
            return as_matrix(host, dtype, torch.device("cpu"))
        return (CompiledSparse if compiled and max(host.nnz, *host.shape) < 2**31 else SparseMatrix)(host, device)
    pieces = list(map(as_tensor, getattr(features, "pieces", [features])))
    stays = is_half(pieces[0]) or (_is_mapped(features) and pieces[0].dtype == torch.float32)
    return _dense(pieces, pieces[0].dtype if stays else getattr(torch, dtype), device, compiled, _is_mapped(features))


def _dense(pieces: list[Tensor], dtype: torch.dtype, device: torch.device, compiled: bool, mapped: bool) -> Matrix:
    def wrap(rows: Tensor, mapped: bool = False) -> Matrix:
        return (CompiledDense if compiled and rows.stride(1) == 1 and not is_half(rows) else DenseMatrix)(rows, mapped)

    if device.type == "cpu" or not pieces[0].is_cpu:
        pieces = [piece.to(device, dtype) for piece in pieces]
        return wrap(pieces[0], mapped) if len(pieces) == 1 else Pieces(pieces, wrap, device)
    if _fits(dtype.itemsize * sum(piece.numel() for piece in pieces), device):
        with suppress(torch.OutOfMemoryError):  # another worker may have taken the room meanwhile
            return wrap(_joined(pieces, dtype, device))
    log.info("The rows do not fit the memory of %s, so each pass streams them from the host.", device)
    return Streamed([piece.to(dtype) for piece in pieces], wrap, device)


def _joined(pieces: list[Tensor], dtype: torch.dtype, device: torch.device) -> Tensor:
    whole = torch.empty(sum(map(len, pieces)), pieces[0].shape[1], dtype=dtype, device=device)
    for place, piece in zip(whole.split(list(map(len, pieces))), pieces, strict=True):
        height = max(1, GPU_ENTRIES[1] // whole.shape[1])  # a copy may convert all that it is given at once
        for rows, source in zip(place.split(height), piece.split(height), strict=True):
            rows.copy_(source.to(dtype) if dtype.itemsize < source.itemsize else source)
    return whole


def _fits(size: int, device: torch.device) -> bool:
    return size <= RESIDENT_SHARE * device_memory.free_bytes(device)


def _is_mapped(features: Any) -> bool:
    """Whether it lies in files or in pieces, and is so large that a copy would matter."""
    if hasattr(features, "pieces"):
        return True
    base = features
    while isinstance(base, np.ndarray):
        base = base.base
    return isinstance(base, mmap.mmap) and features.nbytes > WORTH_MAPPING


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
