"""A lower bound where h is constant along directions that are not coordinates, as total variation is along all ones.

It needs a plane beneath f that is flat along them. A mix of planes beneath f lies beneath f, so the tangent is mixed
with those a short way to either side.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.objectives.base import Plane
from torch_adadmm.oracle.oracle import Oracle, Point

FLAT = 1e-14  # of the size of the terms in a slope, which is rounding


def flattened_along(runs: Sequence[slice], oracle: Oracle, at: Point, typical: Tensor, rise: float) -> Plane | None:
    """Flat along each run of coordinates that move together. `rise` is about what f gains on the way to a side."""
    from scipy.optimize import nnls

    assert at.plane is not None
    planes, curvatures = [at.plane], np.array([float(typical[run].sum()) for run in runs])
    for run, curvature in zip(runs, curvatures, strict=True):
        for sign in (-1, 1):
            aside = at.x.clone()
            aside[run] += sign * math.sqrt(rise / curvature)
            found = oracle.evaluate(aside, True)
            planes += [found.plane] if found.plane and found.value < math.inf else []
    tilts = np.array([[float(plane.slope[run].sum()) for plane in planes] for run in runs])
    tilts /= np.sqrt(curvatures * at.value)[:, None]
    # The last row asks for a sum of 1, in units that leave the others their digits.
    unit = max(np.abs(tilts).max(), FLAT)
    shares = nnls(np.vstack([tilts / unit, np.ones(len(planes))]), np.append(np.zeros(len(runs)), 1))[0]
    shares /= shares.sum()
    if not np.abs(tilts @ shares).max() <= FLAT:
        return None
    slope = torch.from_numpy(shares) @ torch.stack([plane.slope for plane in planes])
    for run in runs:
        slope[run] -= slope[run].mean()
    return Plane(at.plane.value, float(shares @ [plane.offset for plane in planes]), slope)
