"""Compiled CPU kernels. Each has a twin in torch or numpy, for GPUs and for an install without a C compiler.

A call releases the GIL. Nothing checks its arguments, so the callers own the shapes, types and layouts.
"""

import ctypes
import os
from pathlib import Path
from typing import Any


def _load() -> ctypes.CDLL | None:
    if os.environ.get("ADADMM_KERNELS") == "0":
        return None
    try:
        return ctypes.CDLL(str(Path(__file__).with_name("libkernels.so")))
    except OSError:
        return None


LIBRARY = _load()


def call(name: str, *arguments: Any) -> None:
    """An int goes as int64_t, a float as double, and a tensor or an array as a pointer to its first entry."""
    assert LIBRARY is not None
    getattr(LIBRARY, name)(*map(_convert, arguments))


def _convert(argument: Any) -> Any:
    if isinstance(argument, int):
        return ctypes.c_int64(argument)
    if isinstance(argument, float):
        return ctypes.c_double(argument)
    return ctypes.c_void_p(argument.data_ptr() if hasattr(argument, "data_ptr") else argument.ctypes.data)
