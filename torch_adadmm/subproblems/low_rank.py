"""The step argmin slope·d + ½dᵀQd + h(x + d), for a BFGS matrix Q and a penalty that ties coordinates.

Q is D − WᵀJW, for a diagonal D, the few rows W of its updates, and their signs J. Its prox is that of D, at a slope
that is shifted by Wᵀa. Semismooth Newton finds the few numbers a.
"""

import math

import torch
from torch import Tensor

from torch_adadmm.curvature.bfgs import Bfgs
from torch_adadmm.penalties.base import PiecewiseSmooth

MAX_PROXES = 20
TOLERANCE = 1e-3  # of the slope that the prox leaves, to the step, in squares
SHORTER, SHORTEST = 0.3, 0.01  # for a change in a that has made things worse


def low_rank_step(curvature: Bfgs, penalty: PiecewiseSmooth, x: Tensor, slope: Tensor, length: float) -> Tensor:
    """Its end, with Q over the length. Unlike a point on the way to the full step, it keeps its ties."""
    rows, step, cost = torch.cat([curvature.lowered, curvature.raised]), length / curvature.base, penalty.value(x)
    signs = rows.new_tensor([length, -length]).repeat_interleave(len(curvature.raised))
    shift, change = rows.new_zeros(2, len(rows))
    best, least, record, share = None, 0.0, math.inf, 1.0
    for _ in range(MAX_PROXES):
        trial = shift + share * change
        z = penalty.prox(x - step * (slope - trial @ rows), step)
        move = z - x
        image, size = rows @ move, float(move @ (move / step))
        wanted = image / signs
        error = float(((wanted - trial) @ rows).square() @ step)
        if error <= TOLERANCE * size:
            return z
        value = float(slope @ move + (size - image @ wanted) / 2) + penalty.value(z) - cost
        if best is None or value < least:
            best, least = z, min(value, 0.0)
        if not error < record and share > SHORTEST:
            share *= SHORTER
            continue
        face = penalty.face(z, slope)
        reduced = face.along(rows)
        jacobian = signs.diag() - (reduced / face.squares(1 / step + penalty.curvature(z))) @ reduced.T
        shift, record, share = trial, error, 1.0
        change = torch.linalg.solve_ex(jacobian, image - signs * trial)[0].nan_to_num(0.0, 0.0, 0.0)
    assert best is not None
    return best
