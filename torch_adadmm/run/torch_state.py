"""Keeps the caller's settings of torch out of a fit: its default device, autocast and TF32.

The default dtype needs nothing, since every tensor here names its own. So a user's function still sees the caller's.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from operator import attrgetter
from typing import Any

import torch

_REDUCED = ("tf32", "bf16")
_OPERATIONS = ("cuda.matmul", "cudnn.conv", "cudnn.rnn", "mkldnn.matmul", "mkldnn.conv", "mkldnn.rnn")


@contextmanager
def plain_torch() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(_FULL_PRECISION.held())
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


class _FullPrecision:
    """float32 products round as float32 does. These switches are the process's, so the last fit puts them back."""

    def __init__(self) -> None:
        self._lock, self._holders, self._undo = threading.Lock(), 0, ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._switch()
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._undo.close()

    def _switch(self) -> None:
        """torch has older and newer switches. Reading an older one raises if the two disagree, so those go first."""
        newer = _newer_switches()
        for switch in newer:
            self._undo.callback(_put_back, switch, switch.fp32_precision)
        self._set(torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "highest")
        cudnn = torch.backends.cudnn, "allow_tf32"
        self._set(partial(getattr, *cudnn), partial(setattr, *cudnn), False)
        for switch in newer:
            if switch.fp32_precision in _REDUCED:
                switch.fp32_precision = "ieee"

    def _set(self, read: Callable[[], Any], write: Callable[[Any], None], value: Any) -> None:
        with suppress(RuntimeError):
            if (before := read()) != value:
                write(value)
                self._undo.callback(write, before)


def _newer_switches() -> list[Any]:
    """torch has them from 2.9 on."""
    return list(attrgetter(*_OPERATIONS)(torch.backends)) if hasattr(torch.backends, "fp32_precision") else []


def _put_back(switch: Any, before: str) -> None:
    if switch.fp32_precision != before:
        switch.fp32_precision = before


_FULL_PRECISION = _FullPrecision()
