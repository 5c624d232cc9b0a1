"""The best prediction that ignores the features. Runs start there, and the tangents around it level their planes."""

from collections.abc import Callable, Sequence
from functools import cache

from torch_adadmm.errors import InputError
from torch_adadmm.losses import Loss
from torch_adadmm.objectives.base import Plane, add_planes
from torch_adadmm.objectives.moments import Moments
from torch_adadmm.run.cluster import Cluster
from torch_adadmm.run.requests import Constants, Pose


def check_offsets(moments: Moments) -> None:
    if moments.offsets and len(moments.class_weights) > 2:
        raise InputError(
            f"An offset is one number a row, and {len(moments.class_weights)} classes would each need their own. "
            "Leave the offset and the exposure out."
        )


def typical_curvature(loss: Loss, moments: Moments, intercept: bool) -> float:
    return loss.typical_curvature(moments.targets)


def pose_at_null(
    cluster: Cluster, loss: Loss, moments: Moments, request: Callable[..., Pose]
) -> tuple[float, list[Plane]]:
    """The best constant; and the tangents there, below it and above it."""
    from scipy.optimize import brentq

    @cache
    def tilt(constant: float) -> float:
        return float(summed(cluster.ask(Constants((constant,))))[0].slope[-1])

    low, high = loss.bracket(moments.targets)
    best = loss.best_constant(moments.targets)
    if moments.offsets:
        best, low, high = None, low - moments.offsets.high, high - moments.offsets.low
    if best is None:
        cluster.ask(request())
        best = float(brentq(tilt, low, high, xtol=1e-14 * (high - low), disp=False))
    return best, summed(cluster.ask(request((best, low, high))))


def summed(answers: Sequence[Sequence[Plane]]) -> list[Plane]:
    return [add_planes(planes) for planes in zip(*answers, strict=True)]
