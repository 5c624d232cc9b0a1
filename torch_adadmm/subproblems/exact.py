"""argmin slope·d + ½‖R·d‖² + h(x + d) to the last digits, by an active set on the triangular root R.

Columns that are dependent to rounding count as dependent, as in a least-squares solver. Along such a direction only a
kink of h can stop a step.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.curvature.metrics.curvature import Dense
from torch_adadmm.linalg.lazy import Lazy
from torch_adadmm.penalties.base import Face, PiecewiseSmooth
from torch_adadmm.penalties.tying import Tying
from torch_adadmm.subproblems.choice import solver_for

DEPENDENT = 3e-14  # the singular value, of columns of unit length, that rounding explains
SOUND = 1e-11  # an estimate of the least one, above which no singular value decomposition is needed
STEADY = 0.999  # of h's curvature, that must remain at a step's end
MANY = 100  # coordinates, among which a search face by face is slow
MANY_TIED = 30
SHORTER, SHORTENINGS = 0.3, 12
ROUNDING = 8e-16  # relative, of h's value
CONVERGING = 0.25  # of the last gain on a face. Newton's method falls faster, until only rounding is left.
TINY, NOTHING = 1e-10, 1e-26  # a gain beside the whole decrease, from which that test is trusted, and needs none


@dataclass(frozen=True)
class Step:
    end: Tensor
    move: Tensor  # end − x, with the digits that the sum has lost
    decrease: float  # infinite if it found no least point


class _Advance(Enum):
    MET_KINK = auto()
    ON_FACE = auto()
    STUCK = auto()


class _Factor:
    """Of the Hessian on a face."""

    def __init__(self, rows: Tensor, lengths: Tensor, noise: Tensor) -> None:
        """A column of the rows has this length, unless it is a sum of columns that cancel."""
        work.charge(work.vectors(60, 0) + 2 * work.PRODUCT * len(rows) * len(noise) ** 2)
        self._scale = torch.where(lengths > 0, lengths, torch.where(noise > 0, noise, 1.0)).reciprocal().numpy()
        self._root = linalg.qr(rows.numpy() * self._scale, mode="r", check_finite=False)[0][: len(noise)]
        self._noise, self._null = noise.numpy() * self._scale, None
        if not min(linalg.lapack.dtrcon(self._root)[0], np.abs(self._root.diagonal()).max()) > SOUND:
            _, values, vectors = linalg.svd(self._root, lapack_driver="gesvd", check_finite=False)
            kept = values > DEPENDENT * max(values[0], 1.0)
            self._root, self._null = vectors[kept] / values[kept, None], vectors[~kept]

    def newton(self, slope: Tensor) -> Tensor:
        scaled = slope.numpy() * self._scale
        if self._null is None:
            return torch.from_numpy(-self._scale * linalg.lapack.dpotrs(self._root, scaled)[0])
        return torch.from_numpy(-self._scale * ((self._root @ scaled) @ self._root))

    def undecided(self, slope: Tensor, pull: Tensor, x: Tensor) -> float:
        """What h, whose slope is `pull`, may still gain along directions in which rounding hides the slope."""
        if self._null is None:
            return 0.0
        total, own = (np.abs(self._null @ (v.numpy() * self._scale)) for v in (slope, pull))
        return float(np.minimum(total, own) @ np.abs(self._null) @ np.abs((x * (pull != 0)).numpy() / self._scale))

    def downhill(self, slope: Tensor) -> Tensor | None:
        """A direction without curvature along which the slope is more than rounding."""
        if self._null is None:
            return None
        scaled = slope.numpy() * self._scale
        parts = self._null @ scaled
        real = np.abs(parts) > np.abs(self._null) @ self._noise + 1e-9 * np.linalg.norm(scaled)
        if not real.any():
            return None
        direction = parts[real] @ self._null[real]
        direction[np.abs(direction) < 1e-13 * np.abs(direction).max()] = 0
        return torch.from_numpy(-self._scale * direction)


class _Search:
    def __init__(self, root: Tensor, penalty: PiecewiseSmooth, x: Tensor, slope: Tensor, sizes: Tensor) -> None:
        self._root, self._penalty, self._x, self._first_slope, self._sizes = root, penalty, x, slope, sizes
        self.end, self.move, self.slope = x, torch.zeros_like(x), slope
        self._factored: tuple[Face, Tensor, _Factor] | None = None

    def _take(self, end: Tensor, step: Tensor) -> None:
        self.end, self.move, self.slope = end, self.move + step, self.slope + (self._root @ step) @ self._root

    def _smooth_change(self, step: Tensor) -> float:
        return float(self.slope @ step + (self._root @ step).square().sum() / 2)

    def _noise(self) -> Tensor:
        return 2 * DEPENDENT * (self._sizes + self._first_slope.abs() + self.slope.abs())

    def _factor(self, face: Face) -> _Factor:
        curvatures = self._penalty.curvature(self.end)
        if not (self._factored and face.is_like(self._factored[0]) and torch.equal(self._factored[1], curvatures)):
            self._factored = face, curvatures, _Factor(*self._rows(face, curvatures), face.sizes(self._noise()))
        return self._factored[2]

    def _rows(self, face: Face, curvatures: Tensor) -> tuple[Tensor, Tensor]:
        """A root of the Hessian on the face, and the lengths of its columns."""
        rows = face.along(self._root)
        if curvatures.any():
            rows = torch.cat([rows, face.along(self._penalty.curvature_root(self.end)[face.smooth])])
        return rows, torch.linalg.vector_norm(rows, dim=0)

    def is_far(self) -> bool:
        """Whether too many faces may lie ahead to visit each."""
        return len(self._x) > MANY and not self._penalty.face(self._x, self.slope).smooth.all()

    def _advance(self, direction: Tensor, most: float) -> _Advance:
        """Goes along it, as far as pays."""
        reach, kinks = self._penalty.kinks(self.end, direction)
        first, before = min(most, float(reach.min())), self._penalty.value(self.end)
        if first == math.inf:
            return _Advance.STUCK
        if self._pass_through(direction, first, most):
            return _Advance.MET_KINK
        for shortenings in range(SHORTENINGS):  # only on a curved face can the first length fail
            length = first * SHORTER**shortenings
            met = reach <= length
            step = torch.where(met, kinks - self.end, length * direction)
            end = torch.where(met, kinks, self.end + step)
            change = self._smooth_change(step) + self._penalty.value(end) - before
            if self._penalty.flat_faces or change <= (0 if shortenings else ROUNDING * before):
                self._take(end, step)
                return _Advance.MET_KINK if met.any() else _Advance.ON_FACE
        return _Advance.STUCK

    def _pass_through(self, direction: Tensor, first: float, most: float) -> bool:
        """Takes a step beyond the first kink, if it has one that gains more."""
        return False

    def approach(self) -> None:
        """Goes to about the right face by the penalty's own solver, which needs no QR factorisation for each one."""
        matrix = self._root.T @ self._root
        diagonal = matrix.diagonal()
        diagonal += torch.where(diagonal > 0, 1e-9 * diagonal, 1e-100)
        end = solver_for(self._penalty, Dense(matrix))(matrix @ self._x - self.slope, self._x)
        step = end - self._x
        if self._smooth_change(step) + self._penalty.value(end) < self._penalty.value(self._x):
            self._take(end, step)

    def settle(self, budget: int) -> float:
        """Returns the decrease that it had to leave."""
        last, total = math.inf, 0.0
        for _ in range(budget):
            face, gain, trusted = self._penalty.face(self.end, self.slope), 0.0, True
            if face.smooth.any():
                factor, slope = self._factor(face), face.along(face.slope)
                newton = factor.newton(slope)
                direction, gain = face.spread(newton), -float(slope @ newton)
                if not math.isfinite(gain):
                    break
                trusted = self._holds_along(direction)
                near = trusted and last * CONVERGING < gain < TINY * (total + self._penalty.value(self.end))
                if gain > NOTHING * total and not near:
                    total += gain
                    if (advance := self._advance(direction, 1.0)) is not _Advance.STUCK:
                        last = math.inf if advance is _Advance.MET_KINK else gain
                        continue
                if (downhill := factor.downhill(slope)) is not None:
                    last = math.inf
                    if self._advance(face.spread(downhill), math.inf) is _Advance.STUCK:
                        break
                    continue
                gain += factor.undecided(slope, face.along(face.slope - self.slope), face.variables(self.end))
            if not self._enter(face):
                return gain if trusted else math.inf
            last = math.inf
        return math.inf

    def _holds_along(self, direction: Tensor) -> bool:
        """Whether h's curvature does. A tiny group's is so great that a small gain says nothing of larger steps."""
        here, there = self._penalty.curvature(self.end), self._penalty.curvature(self.end + direction)
        return here is there or bool((there >= STEADY * here).all())

    def _enter(self, face: Face) -> bool:
        """A short step takes coordinates off their kinks."""
        entering = ~face.smooth & (face.slope.abs() > self._noise())
        if not entering.any():
            return False
        direction = -face.slope * entering
        curvature = (self._root @ direction).square().sum() + self._penalty.curvature(self.end) @ direction.square()
        length = float(direction.square().sum() / curvature) if curvature > 0 else 1e-100
        reach, kinks = self._penalty.kinks(self.end, direction)
        step = torch.where(reach <= length, kinks - self.end, length * direction)
        end = torch.where(reach <= length, kinks, self.end + step)
        # A step from a bound may be too short to show.
        end = torch.where(entering & (end == self.end), self.end.nextafter(direction.sign() * math.inf), end)
        self._take(end, step)
        return True


class _ClusterSearch(_Search):
    """On faces whose variables are clusters of tied coordinates."""

    _penalty: Tying

    @Lazy
    def _diagonal(self) -> Tensor:
        return self._root.square().sum(0) + self._penalty.l2

    def _rows(self, face: Face, curvatures: Tensor) -> tuple[Tensor, Tensor]:
        rows = face.along(self._root)
        rows = torch.cat([rows, face.squares(curvatures).sqrt().diag()]) if curvatures.any() else rows
        return rows, face.squares(self._diagonal).sqrt()

    def is_far(self) -> bool:
        return len(self._x) > MANY_TIED

    def _pass_through(self, direction: Tensor, first: float, most: float) -> bool:
        """Most pairs of clusters that meet only change places, which would take a merge and a split for each."""
        penalty, before = self._penalty, self._penalty.value(self.end)
        short = penalty.stepped(self.end, direction, first)
        least = min(self._smooth_change(short - self.end) + penalty.value(short) - before, -10 * ROUNDING * before)
        best = None
        for length in (most * SHORTER**k for k in range(SHORTENINGS) if first < most * SHORTER**k < math.inf):
            free = self.end.add(direction, alpha=length)
            end = penalty.project(free)
            step = torch.where(end == free, length * direction, end - self.end)
            if (change := self._smooth_change(step) + penalty.value(end) - before) < least:
                best, least = (end, step), change
            elif best:
                break
        if best:
            self._take(*best)
        return best is not None

    def _enter(self, face: Face) -> bool:
        """A short step splits clusters, and takes coordinates off their kinks."""
        noise = self._noise() + 2 * DEPENDENT * (face.slope - self.slope).abs()
        # What is left of a cluster's slope is put down to its members, as far as each has rounding.
        variance = noise.square()
        slope = face.slope - variance * face.spread((face.along(face.slope) / face.squares(variance)).nan_to_num(0.0))
        diagonal = self._diagonal.clamp(min=1e-100)
        direction = self._penalty.split(self.end, slope, noise, diagonal)
        if not direction.any():
            return False
        curvature = float((self._root @ direction).square().sum() + self._penalty.l2 @ direction.square())
        reach, kinks = self._penalty.kinks(self.end, direction)
        length = min(float(diagonal @ direction.square()) / curvature if curvature > 0 else 1.0, float(reach.min()))
        least = (2 * self._penalty.resolution + 3e-16) * self.end.abs()  # a shorter step would not show
        step = direction.sign() * (length * direction).abs().maximum(least)
        end = self._penalty.project(torch.where(reach <= length, kinks, self.end + step))
        self._take(end, end - self.end)
        return True


def exact_step(root: Tensor, penalty: PiecewiseSmooth, x: Tensor, slope: Tensor, sizes: Tensor) -> Step:
    """`sizes` are those of the terms in the slope, which tell its rounding."""
    search = (_ClusterSearch if penalty.ties else _Search)(root, penalty, x, slope, sizes)
    left = math.inf
    with np.errstate(all="ignore"), suppress(linalg.LinAlgError):  # a factor may overflow
        if search.is_far():
            search.approach()
        left = search.settle(60 + 6 * len(x))
    move, before = search.move, penalty.value(x)
    change = float(slope @ move + (root @ move).square().sum() / 2) + penalty.value(search.end) - before
    return Step(search.end, move, max(0.0, -change) + left if math.isfinite(change) else math.inf)
