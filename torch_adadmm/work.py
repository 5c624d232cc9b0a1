"""What the work would take on one core, by a count of its operations. The simulator's clock runs on these charges.

They depend on sizes alone, so a seed fixes a simulated run. Outside the simulator nothing is counted.
`scripts/benchmark studies simulator` compares them with measured times.
"""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

CALL = 8e-6  # seconds, of one small operation on tensors
ENTRY = 0.6e-9  # of an entry of a dense matrix or a vector, in a pass over it
SPARSE_ENTRY = 1.5e-9
PRODUCT = 0.06e-9  # of a multiplication within a product of matrices, or within a factorisation
ROW = 25e-9  # of one prediction's loss and slope


class Account:
    def __init__(self) -> None:
        self.seconds = 0.0

    def take(self) -> float:
        seconds, self.seconds = self.seconds, 0.0
        return seconds


class _Open(threading.local):
    account: Account | None = None


_open = _Open()


def charge_to(account: Account | None) -> Account | None:
    """From now on, in this thread. Returns the account that was open."""
    before, _open.account = _open.account, account
    return before


def charge(seconds: float) -> None:
    if _open.account is not None:
        _open.account.seconds += seconds


def charged(cost: Callable[..., float]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`cost` takes the function's arguments, and covers all that it calls."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def charging(*arguments: Any, **options: Any) -> T:
            if (account := _open.account) is None:
                return function(*arguments, **options)
            _open.account = None
            try:
                account.seconds += cost(*arguments, **options)
                return function(*arguments, **options)
            finally:
                _open.account = account

        return charging

    return decorate


def vectors(count: float, size: int) -> float:
    """So many operations on vectors."""
    return count * (CALL + ENTRY * size)


def factorisation(size: int) -> float:
    return vectors(4, size**2) + PRODUCT * size**3 / 3
