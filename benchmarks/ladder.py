"""The search for the loosest tolerance that suffices. Rung r of the ladder is the tolerance 10^(−r/2)."""

import math
from collections.abc import Callable

TARGET = 1e-6  # objective / optimum − 1
TIGHTEST = 30


def tolerance(rung: int) -> float:
    return 10 ** (-rung / 2)


def nearest_rung(tol: float) -> int:
    return min(max(round(-2 * math.log10(tol)), 0), TIGHTEST)


def boundary(error_at: Callable[[int], float | None], guess: int) -> int:
    """The first rung that does not miss the target, or TIGHTEST + 1 if all do.

    `error_at` gives None for a rung that is too slow, so the rung found either suffices or shows that none does in
    time. Tighter rungs are taken to be no quicker and no less accurate. A right guess costs two trials.
    """
    missed, enough = -1, TIGHTEST + 1
    rung, stride = guess, 1
    step, last_error = 1, math.inf
    while enough - missed > 1:
        error = error_at(rung)
        if error is not None and error > TARGET:
            missed = rung
            # Overshooting is dear, so suppose the best: that the error falls as the square of the tolerance.
            # An error that has stalled may never fall, and the steps then grow.
            step = max(2 * step if error > 0.9 * last_error else 1, int(math.log10(error / TARGET)))
            rung, last_error = rung + step, error
        else:
            enough = rung
            rung -= stride
            stride *= 2
        if missed >= 0 and enough <= TIGHTEST:
            rung = (missed + enough) // 2
        rung = min(max(rung, missed + 1), enough - 1)
    return enough
