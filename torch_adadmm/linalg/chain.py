"""argmin Σ ½·stiffnessⱼ·zⱼ² − pullⱼ·zⱼ + l1ⱼ·|zⱼ| + linksⱼ·|zⱼ₊₁ − zⱼ| within a box, by dynamic programming.

The least cost of the coordinates up to j has a derivative in zⱼ that rises piece by piece. The link to the next
coordinate cuts it off at ±linksⱼ, so zⱼ is zⱼ₊₁ clipped to the two points where that happens. On a piece, all
coordinates from its `first` on are tied, so its line is a sum over them. The sums are only ever added to, since a
difference of running totals would lose a coordinate whose neighbours have far greater units.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from torch_adadmm.linalg import kernels


def solve_chain(
    stiffness: np.ndarray, pull: np.ndarray, l1: np.ndarray, links: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The last link is 0. A stiffness may be 0, and the answer is infinite where nothing else holds it."""
    size = len(pull)
    terms = [np.ascontiguousarray(v, np.float64) for v in (stiffness, pull, l1, links, lower, upper)]
    assert all(v.shape == (size,) for v in terms)
    if not kernels.LIBRARY:
        return _solve_in_python(*(v.tolist() for v in terms))
    z = np.empty(size)
    kernels.call("solve_chain", size, *terms, np.empty((size, 4)), np.empty((2 * size + 2, 3)), np.empty(size), z)
    return z


@dataclass(slots=True)
class _Piece:
    left: float
    right: float
    flow: float  # what the link before `first` adds to the derivative
    first: int

    @property
    def is_jump(self) -> bool:
        """Its line then says nothing."""
        return not self.left < self.right


def _clipped(v: float, low: float, high: float) -> float:
    return low if v < low else high if v > high else v


def _solve_in_python(
    stiffness: list[float], pull: list[float], l1: list[float], links: list[float], *box: list[float]
) -> np.ndarray:
    """It turns the first three into sums over spans of coordinates, which grow as they are walked."""
    ends = list(range(1, len(pull) + 1))

    def crossing(piece: _Piece, j: int, level: float) -> float:
        k, slope, total, threshold = piece.first, 0.0, level - piece.flow, 0.0
        while k <= j:
            if (after := ends[k]) <= j:
                stiffness[k] += stiffness[after]
                pull[k] += pull[after]
                l1[k] += l1[after]
                ends[k] = ends[after]
            k, slope, total, threshold = ends[k], slope + stiffness[k], total + pull[k], threshold + l1[k]
        excess = total - _clipped(total, -threshold, threshold)
        return _clipped(excess and (excess / slope if slope else excess * math.inf), box[0][j], box[1][j])

    pieces, ranges = deque([_Piece(-math.inf, math.inf, 0.0, 0)]), []
    for j, link in enumerate(links):
        while ((low := crossing(pieces[0], j, -link)) >= pieces[0].right or pieces[0].is_jump) and len(pieces) > 1:
            pieces.popleft()
        low = pieces[0].left = _clipped(low, pieces[0].left, pieces[0].right)
        while ((high := crossing(pieces[-1], j, link)) <= pieces[-1].left or pieces[-1].is_jump) and len(pieces) > 1:
            pieces.pop()
        high = pieces[-1].right = _clipped(high, pieces[-1].left, pieces[-1].right)
        pieces.appendleft(_Piece(-math.inf, low, -link, j + 1))
        pieces.append(_Piece(high, math.inf, link, j + 1))
        ranges.append((low, high))
    z, after = np.empty(len(pull)), 0.0
    for j in reversed(range(len(z))):
        after = z[j] = _clipped(after, *ranges[j])
    return z
