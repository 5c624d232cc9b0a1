"""Looks a worker's update over before the master takes it in."""

import math

import torch
from torch import Tensor

from torch_adadmm.curvature.metrics import Metric
from torch_adadmm.methods.admm.messages import Update
from torch_adadmm.objectives.base import Plane, Share


def is_well_formed(update: object, size: int, whole_size: int) -> bool:
    """`size` is that of the working set."""
    if not isinstance(update, Update) or not isinstance(update.value, float):
        return False
    shapes: list[tuple[object, tuple[int, ...]]] = [(update.local, (size,)), (update.weighted, (size,))]
    if update.dual is not None:
        shapes.append((update.dual, (size,)))
    if update.metric is not None and not (isinstance(update.metric, Metric) and update.metric.has_size(size)):
        return False
    if isinstance(update.evidence, Plane):
        shapes.append((update.evidence.slope, (whole_size,)))
    elif isinstance(update.evidence, Share):
        shapes.append((update.evidence.predictions, (whole_size,)))
    elif update.evidence is not None:
        return False
    return all(isinstance(v, Tensor) and v.shape == shape and v.dtype == torch.float64 for v, shape in shapes)


def is_finite(update: Update) -> bool:
    """Evidence may be infinite, at a wild point. The certifier sees to that."""
    parts = update.local, update.weighted, update.dual, *(update.metric.tensors().values() if update.metric else ())
    return math.isfinite(update.value + sum(float(part.sum()) for part in parts if part is not None))
