"""NumPy's .npy and .npz files. Nothing is unpickled."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torch_adadmm.data.formats.array_names import Loaded, by_name, target_key
from torch_adadmm.data.formats.compression import compression_of, unpacked
from torch_adadmm.data.limits import most_features
from torch_adadmm.errors import InputError

_SPARSE_KEYS = {"format", "shape", "data"}  # as scipy.sparse.save_npz writes them


def load_npy(path: Path, only_targets: bool) -> Loaded:
    try:
        return _load(path, only_targets)
    except InputError:
        raise
    except Exception as error:  # zipfile, numpy and scipy raise a dozen kinds, depending on the byte that is wrong
        if "pickle" in str(error) or "Python objects" in str(error):
            raise InputError(
                f"{path} holds Python objects, which are not safe to load. Save arrays of numbers, by astype(float)."
            ) from None
        if "mmap length is greater" in str(error):
            raise InputError(f"{path} is damaged: its header claims more than the file holds. Copy it again.") from None
        raise InputError(f"{path} is a damaged NumPy file. Save or copy it again.") from None


def _load(path: Path, only_targets: bool) -> Loaded:
    compression = compression_of(path)
    if compression is None:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False)), None
    if compression != "zip":
        with unpacked(path, compression) as stream:
            return np.lib.format.read_array(_Unseekable(stream), allow_pickle=False), None
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        if {key.lower() for key in archive.files} >= _SPARSE_KEYS:
            return _sparse(path, archive), archive[key] if (key := target_key(archive.files)) else None
        return by_name(path, archive.files, archive.__getitem__, only_targets, "numpy.savez(file, X=X, y=y)")


class _Unseekable:
    """Hides the stream's file, from which numpy would read the compressed bytes."""

    def __init__(self, stream: Any) -> None:
        self.read = stream.read


def _sparse(path: Path, archive: Mapping[str, np.ndarray]) -> Any:
    from scipy.sparse import csr_array, load_npz

    if archive["shape"].max() > (limit := most_features(path.stat().st_size)) + 1:
        raise InputError(f"{path} has more rows or columns than {limit:,}, the limit for its size. Keep fewer.")
    matrix = load_npz(path)
    if hasattr(matrix, "check_format"):  # an index out of range would crash scipy's compiled code
        matrix.check_format(full_check=True)
    if (np.diff(getattr(matrix, "indptr", [0])) < 0).any():  # which scipy passes over in a matrix without entries
        raise ValueError("its row pointers do not ascend")
    matrix = csr_array(matrix)
    if matrix.nnz > np.iinfo(np.int32).max:
        raise InputError(f"{path} has {matrix.nnz:,} entries, and one file may have 2³¹ − 1. Save it in several parts.")
    return csr_array((matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape)
