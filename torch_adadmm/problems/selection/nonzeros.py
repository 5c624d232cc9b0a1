"""Finds the smallest alpha that leaves at most so many non-zero coefficients, by bisection for each target."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torch_adadmm.errors import InputError
from torch_adadmm.run.result import Fit, PathPoint

log = logging.getLogger(__name__)

STRIDE = 0.5  # from one alpha to the next, until there are too many non-zeros
PRECISION = 1e-3  # of the alpha
FLOOR = 1e-6  # of the first alpha, where the model has room for all that would ever enter


def fit_nonzeros(solve: Callable[[np.ndarray], PathPoint], top: np.ndarray, most: int, together: bool) -> Fit:
    """`top` zeroes each target's model. The targets may be bound to move `together`."""
    high, low = top * (1 + PRECISION), np.zeros_like(top)
    best = point = _dense(solve(high))
    if (least := _counts(best, together).max()) > most:
        raise InputError(f"problem.nonzeros={most}, but {least} coefficients have no penalty or cannot be 0. Raise it.")
    while (is_open := np.where(low > 0, high > low * (1 + PRECISION), high > FLOOR * top)).any():
        trial = np.where(is_open, np.where(low > 0, np.sqrt(low * high), STRIDE * high), high)
        point = _dense(solve(trial))
        if point.report.status == "time_limit":
            break
        fits = _counts(point, together) <= most
        best = _merged(best, point, fits & is_open)
        high, low = np.where(fits & is_open, trial, high), np.where(fits | ~is_open, low, trial)
    totals = {name: getattr(point.report, name) for name in ("iterations", "rounds", "solve_seconds", "workers")}
    if point.report.status == "time_limit":
        totals |= {"status": point.report.status, "message": point.report.message}
    log.info("With alpha=%g, no target has more than %d non-zero coefficients.", best.alpha, most)
    return replace(best, report=replace(best.report, **totals)).fit()


def _dense(point: PathPoint) -> PathPoint:
    return point if isinstance(point.coef, np.ndarray) else replace(point, coef=point.coef.toarray())


def _counts(point: PathPoint, together: bool) -> np.ndarray:
    """The classes of one target count as one model."""
    counts = np.count_nonzero(point.coef, axis=1)
    return (
        counts.sum(keepdims=True) if point.each is None else np.full_like(counts, counts.max()) if together else counts
    )


def _merged(best: PathPoint, point: PathPoint, taken: np.ndarray) -> PathPoint:
    if taken.all() or not taken.any():
        return point if taken.all() else best
    assert best.each is not None and point.each is not None
    best.coef[taken], best.intercept[taken], best.each[taken] = (
        point.coef[taken],
        point.intercept[taken],
        point.each[taken],
    )
    objective, gap = float(best.each.objectives.sum()), float(best.each.gaps.max())
    worse = max(best.report, point.report, key=lambda report: (report.status != "converged", report.gap))
    report = replace(worse, nonzeros=int(np.count_nonzero(best.coef)), objective=objective, gap=gap)
    return replace(best, report=report, alpha=float(np.median(best.each.alphas)))
