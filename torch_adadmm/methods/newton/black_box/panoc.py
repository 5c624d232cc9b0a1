"""PANOC: proximal gradient steps, sped up by L-BFGS, with a line search on the forward-backward envelope.

Unlike a Newton step, it needs no convex model, and a step costs two or three gradients.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm.curvature.bfgs import InverseBfgs
from torch_adadmm.objectives.base import Plane
from torch_adadmm.penalties.custom import CustomPenalty

MEMORY = 20  # pairs
HALVINGS = 8  # of the quasi-Newton direction, before the plain step serves


@dataclass(frozen=True)
class _Step:
    """The proximal gradient step from x to z."""

    x: Tensor
    z: Tensor
    bound: float  # the quadratic bound on Σfᵢ(z). With h(z), it is the envelope at x.
    subgradient: Tensor  # of h, at z
    plane: Plane  # at x


def panoc(
    tangent: Callable[[Tensor], Plane], h: CustomPenalty, x: Tensor, plane: Plane
) -> Iterator[tuple[Tensor, Plane, float]]:
    """Yields each point, the plane of Σfᵢ there, and the objective's change. It ends when it cannot move."""
    eps = torch.finfo(h.like.dtype).eps
    length = (1 + float(x.norm())) / (float(plane.slope.norm()) or 1.0)
    pairs = InverseBfgs(x, MEMORY)
    last, last_value = x, plane.value

    def forward(x: Tensor, plane: Plane) -> _Step:
        v = x - length * plane.slope
        z = h.prox(v, x.new_tensor(length))
        bound = plane.value + float((z - x) @ (plane.slope + 0.95 * (z - x) / (2 * length)))
        return _Step(x, h.rounded(z), bound, (v - z) / length, plane)

    def rise(step: _Step, z: Tensor) -> float:
        """h(step.z) − h(z), or a bound on it."""
        if h.function is None:
            return float(step.subgradient @ (step.z - z))
        return h.value(step.z) - h.value(z)

    step = forward(x, plane)
    while length > 0 and math.isfinite(step.bound) and not step.z.equal(step.x):
        there = tangent(step.z)
        if not there.value <= step.bound + 10 * eps * abs(step.bound) or not there.slope.isfinite().all():
            length /= 2
            step = forward(step.x, step.plane)
            pairs.clear()
            continue
        yield step.z, there, there.value - last_value + rise(step, last)
        last, last_value, residual = step.z, there.value, step.x - step.z
        direction, following = pairs.solve(residual, lambda v: v, rescale=True), forward(step.z, there)
        for halvings in range(HALVINGS if pairs else 0):
            trial = h.rounded(step.z + (residual - direction) * 0.5**halvings)
            if math.isfinite((found := tangent(trial)).value + float(found.slope.sum())):
                ahead = forward(trial, found)
                if ahead.bound + rise(ahead, step.z) < step.bound:
                    following = ahead
                    break
        move, change = following.x - step.x, following.x - following.z - residual
        if move @ change > 1e-10 * move.norm() * change.norm():
            pairs.add(move, change)
        step = following
