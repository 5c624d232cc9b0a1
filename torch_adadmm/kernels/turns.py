"""Lets one thread at a time run Python between kernels.

torch releases the GIL in every operation, however small. Two threads that trade it at each one took 2.7 times as long
as one after the other. A thread that waits for its turn here does not ask for the GIL.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

PATIENCE = 0.05  # seconds. Turns only save time, so a thread that has waited this long goes on without one.


class _Thread(threading.local):
    holding = False


_turn, _thread = threading.Lock(), _Thread()


def _take() -> None:
    _thread.holding = _turn.acquire(timeout=PATIENCE)


def _give() -> bool:
    held, _thread.holding = _thread.holding, False
    if held:
        _turn.release()
    return held


@contextmanager
def turn() -> Iterator[None]:
    _take()
    try:
        yield
    finally:
        _give()


@contextmanager
def aside() -> Iterator[None]:
    """For a long operation within a turn."""
    held = _give()
    try:
        yield
    finally:
        if held:
            _take()
