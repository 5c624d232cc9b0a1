"""The best prediction that ignores the features. Runs start there, and the tangents around it level their planes."""

import math
from collections.abc import Callable
from functools import cache

from torch_adadmm.errors import InputError
from torch_adadmm.losses import Loss
from torch_adadmm.objectives.anchors import Anchors
from torch_adadmm.objectives.base import Plane
from torch_adadmm.objectives.moments import Moments
from torch_adadmm.oracle.requests import Tilt
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.requests import Pose

PRECISION = 1e-14  # of the bracket
MOST_WIDENINGS = 100


def check_offsets(moments: Moments) -> None:
    if moments.offsets and len(moments.class_weights) > 2:
        raise InputError(
            f"An offset is one number a row, and {len(moments.class_weights)} classes would each need their own. "
            "Leave the offset and the exposure out."
        )


def pose_at_null(
    cluster: Cluster, loss: Loss, moments: Moments, request: Callable[..., Pose], pose: Callable[[Pose], list[Plane]]
) -> tuple[float, list[Plane]]:
    """The best constant; and the tangents there, below it and above it, which `pose` asks for."""
    low, high = loss.bracket(moments.targets)
    best = None if moments.offsets else loss.best_constant(moments.targets)
    if best is not None:
        return best, pose(request((best, low, high)))

    from scipy.optimize import brentq

    @cache
    def tilt(constant: float) -> float:
        slope = float(cluster.ask(Tilt(constant)))
        return math.copysign(min(abs(slope), 1e300), slope)

    cluster.ask(request())
    if moments.offsets:
        low, high = _widened(tilt, low - moments.offsets.mean, high - moments.offsets.mean)
    near = PRECISION * (high - low)
    best = float(brentq(tilt, low, high, xtol=near, disp=False))
    if moments.offsets:
        low, high = best - (high - low) / 2, best + (high - low) / 2
    if loss.smooth:
        return best, pose(request((best, low, high)))
    # Many rows may sit at a kink. The tangents just beside it share their slopes out evenly.
    near = 4 * (near + 4 * math.ulp(best))
    null, below, above, *beside = cluster.ask(request((best, low, high, best - near, best + near)))
    if beside[0].slope[-1] < 0 < beside[1].slope[-1]:
        level = Anchors(*beside).balance(beside[0])
        null = Plane(null.value, level.offset, level.slope)
    return best, [null, below, above]


def _widened(tilt: Callable[[float], float], low: float, high: float) -> tuple[float, float]:
    """Moves a bracket, in growing strides, until the tilt changes its sign within it."""
    for _ in range(MOST_WIDENINGS):
        if tilt(low) >= 0:
            low, high = low - 2 * (high - low), high if tilt(low) == 0 else low
        elif tilt(high) <= 0:
            low, high = low if tilt(high) == 0 else high, high + 2 * (high - low)
        elif tilt(low) < 0 < tilt(high):
            return low, high
    raise InputError(
        "The offsets are so far apart that the loss overflows. Give an exposure as such, not as an offset."
    )
