"""Cholesky factors on the CPU, from scipy's LAPACK. It took a third less time than torch's, and three times less
in single precision. It is called through ctypes, which lets the other workers' threads run meanwhile."""

import ctypes
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, cython_lapack, lapack

from torch_adadmm import work

POTRF = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)  # uplo, n, a, lda, info
SIGNATURE = re.compile(rb"void \(char \*, int \*, \w+ \*, int \*, int \*\)")
_FALLBACKS: list[Any] = []  # an address is good only as long as its function lives


@cache
def address_of(name: str) -> int:
    """Of LAPACK's spotrf or dpotrf, or of a fallback for it."""
    return _exported(name) or ctypes.cast(_fallback(name), ctypes.c_void_p).value or 0


def _exported(name: str) -> int | None:
    """From the table that Cython keeps for other Cython modules. scipy promises neither it nor the integers' width."""
    signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    try:
        capsule = cython_lapack.__pyx_capi__[name]
        signature = signature_of(capsule)
    except (AttributeError, KeyError, ValueError):
        return None
    return address(capsule, signature) if SIGNATURE.fullmatch(signature or b"") else None


def _fallback(name: str) -> Any:
    """scipy's public wrapper, as a C function that the kernels can call too. It holds the interpreter's lock."""
    routine, number = getattr(lapack, name), ctypes.c_float if name == "spotrf" else ctypes.c_double

    def potrf(uplo: int, n: int, a: int, lda: int, info: int) -> None:
        size, stride, failed = (ctypes.c_int.from_address(each) for each in (n, lda, info))
        failed.value = -1  # ctypes cannot pass an exception on
        entries = np.ctypeslib.as_array(ctypes.cast(a, ctypes.POINTER(number)), (size.value, stride.value))
        matrix, lower = entries[:, : size.value].T, ctypes.string_at(uplo, 1) == b"L"
        matrix[:], failed.value = routine(matrix, lower=lower, clean=False, overwrite_a=True)

    _FALLBACKS.append(POTRF(potrf))
    return _FALLBACKS[-1]


@work.charged(lambda matrix: work.factorisation(len(matrix)))
def factor_in_place(matrix: np.ndarray) -> bool:
    """Overwrites the upper triangle of a C-ordered A with the U of A = UᵀU. False if A is not positive definite."""
    assert matrix.flags.c_contiguous and matrix.shape[0] == matrix.shape[1]
    size, failed = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int(0)
    potrf = POTRF(address_of("spotrf" if matrix.dtype == np.float32 else "dpotrf"))
    potrf(b"L", size, matrix.ctypes.data, size, ctypes.byref(failed))
    return not failed.value and bool(np.isfinite(matrix.diagonal()).all())


def solver_of(factor: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    trsv, lower = blas.strsv if factor.dtype == np.float32 else blas.dtrsv, factor.T

    def solve(v: np.ndarray) -> np.ndarray:
        work.charge(work.vectors(2, factor.size // 2))
        solved: np.ndarray = trsv(lower, trsv(lower, v, lower=1), lower=1, trans=1, overwrite_x=1)
        return solved.astype(np.float64)

    return solve
