"""argmin slope·d + ½‖R·d‖² + h(x + d) to the last digits, by an active set on the triangular root R.

Columns that are dependent to rounding count as dependent, as in a least-squares solver. Along such a direction only a
kink of h can stop a step.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from torch_adadmm.penalties.base import PiecewiseSmooth

DEPENDENT = 3e-14  # the singular value, of columns of unit length, that rounding explains
SOUND = 1e-11  # an estimate of the least one, above which no singular value decomposition is needed
STEADY = 0.999  # of h's curvature, that must remain at a step's end
MANY = 100  # coordinates, among which a search face by face is slow
LENGTHS = (1.0, 0.3, 0.1)


@dataclass(frozen=True)
class Step:
    end: Tensor
    move: Tensor  # end − x, with the digits that the sum has lost
    decrease: float  # infinite if it found no least point


class _Factor:
    """Of the Hessian on a face."""

    def __init__(self, rows: Tensor, noise: Tensor) -> None:
        lengths = torch.linalg.vector_norm(rows, dim=0)
        self._scale = torch.where(lengths > 0, lengths, torch.where(noise > 0, noise, 1.0)).reciprocal().numpy()
        self._root = linalg.qr(rows.numpy() * self._scale, mode="r", check_finite=False)[0][: len(noise)]
        self._noise, self._null = noise.numpy() * self._scale, None
        if not linalg.lapack.dtrcon(self._root)[0] > SOUND:
            _, values, vectors = linalg.svd(self._root, lapack_driver="gesvd", check_finite=False)
            kept = values > DEPENDENT * values[0]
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
        self._factored: tuple[Tensor, Tensor, _Factor] | None = None

    def _take(self, end: Tensor, step: Tensor) -> None:
        self.end, self.move, self.slope = end, self.move + step, self.slope + (self._root @ step) @ self._root

    def _noise(self) -> Tensor:
        return 2 * DEPENDENT * (self._sizes + self._first_slope.abs() + self.slope.abs())

    def _factor(self, free: Tensor) -> _Factor:
        bend = self._penalty.bend(self.end)
        if not (self._factored and torch.equal(self._factored[0], free) and torch.equal(self._factored[1], bend)):
            rows = self._root[:, free]
            if bend.any():
                rows = torch.cat([rows, self._penalty.bend_root(self.end)[free][:, free]])
            self._factored = free, bend, _Factor(rows, self._noise()[free])
        return self._factored[2]

    def _advance(self, direction: Tensor, most: float) -> bool | None:
        """Goes along it, as far as pays. True if it met a kink, and None if it could not move."""
        reach, kinks = self._penalty.kinks(self.end, direction)
        first, before = min(most, float(reach.min())), self._penalty.value(self.end)
        if first == math.inf:
            return None
        curved = not torch.equal(self._penalty.bend(self.end), self._penalty.bend(2 * self.end))
        # A longer step that stops many coordinates at once saves factorisations.
        lengths = [a for a in LENGTHS if first < a <= most < math.inf] + [first]
        lengths += [first * 0.3**k for k in range(1, 12)] if curved else []
        best: tuple[float, Tensor, Tensor, bool] | None = None
        for length in lengths:
            met = reach <= length
            step = torch.where(met, kinks - self.end, length * direction)
            end = torch.where(met, kinks, self.end + step)
            smooth = float(self.slope @ step + (self._root @ step).square().sum() / 2)
            change = smooth + self._penalty.value(end) - before - (8e-16 * before if length == first else 0)
            if best is None or not change >= best[0]:
                best = change, end, step, bool(met.any())
            if length <= first and best[0] <= 0:
                break
        assert best is not None
        if curved and not best[0] <= 0:
            return None
        self._take(best[1], best[2])
        return best[3]

    def approach(self) -> None:
        """Goes to about the right face by the penalty's own solver, which needs no QR factorisation for each one."""
        matrix = self._root.T @ self._root
        diagonal = matrix.diagonal()
        diagonal += torch.where(diagonal > 0, 1e-9 * diagonal, 1e-100)
        if (solver := self._penalty.matrix_solver(matrix)) is not None:
            end = solver(matrix @ self._x - self.slope, self._x)
            step = end - self._x
            smooth = float(self.slope @ step + (self._root @ step).square().sum() / 2)
            if smooth + self._penalty.value(end) < self._penalty.value(self._x):
                self._take(end, step)

    def settle(self, budget: int) -> float:
        """Returns the decrease that it had to leave."""
        last, total = math.inf, 0.0
        for _ in range(budget):
            face, gain, trusted = self._penalty.face(self.end, self.slope), 0.0, True
            if face.smooth.any():
                factor, direction = self._factor(face.smooth), torch.zeros_like(self.end)
                direction[face.smooth] = factor.newton(face.slope[face.smooth])
                gain = -float(face.slope @ direction)
                if not math.isfinite(gain):
                    break
                trusted = self._holds_along(direction)
                near = trusted and last * 0.25 < gain < 1e-10 * (total + self._penalty.value(self.end))
                if gain > 1e-26 * total and not near:
                    total += gain
                    met = self._advance(direction, 1.0)
                    if met is not None:
                        last = math.inf if met else gain
                        continue
                if (downhill := factor.downhill(face.slope[face.smooth])) is not None:
                    direction[face.smooth], last = downhill, math.inf
                    if self._advance(direction, math.inf) is None:
                        break
                    continue
                gain += factor.undecided(*(v[face.smooth] for v in (face.slope, face.slope - self.slope, self.end)))
            if not self._enter(~face.smooth & (face.slope.abs() > self._noise()), face.slope):
                return gain if trusted else math.inf
            last = math.inf
        return math.inf

    def _holds_along(self, direction: Tensor) -> bool:
        """Whether h's curvature does. A tiny group's is so great that a small gain says nothing of larger steps."""
        here, there = self._penalty.bend(self.end), self._penalty.bend(self.end + direction)
        return here is there or bool((there >= STEADY * here).all())

    def _enter(self, entering: Tensor, slope: Tensor) -> bool:
        """A short step takes coordinates off their kinks."""
        if not entering.any():
            return False
        direction = -slope * entering
        curvature = (self._root @ direction).square().sum() + self._penalty.bend(self.end) @ direction.square()
        length = float(direction.square().sum() / curvature) if curvature > 0 else 1e-100
        reach, kinks = self._penalty.kinks(self.end, direction)
        step = torch.where(reach <= length, kinks - self.end, length * direction)
        end = torch.where(reach <= length, kinks, self.end + step)
        # A step from a bound may be too short to show.
        end = torch.where(entering & (end == self.end), self.end.nextafter(direction.sign() * math.inf), end)
        self._take(end, step)
        return True


def exact_step(root: Tensor, penalty: PiecewiseSmooth, x: Tensor, slope: Tensor, sizes: Tensor) -> Step:
    """`sizes` are those of the terms in the slope, which tell its rounding."""
    search = _Search(root, penalty, x, slope, sizes)
    left = math.inf
    with np.errstate(all="ignore"), suppress(linalg.LinAlgError):  # a factor may overflow
        if len(x) > MANY and not penalty.face(x, slope).smooth.all():
            search.approach()
        left = search.settle(60 + 6 * len(x))
    move, before = search.move, penalty.value(x)
    change = float(slope @ move + (root @ move).square().sum() / 2) + penalty.value(search.end) - before
    return Step(search.end, move, max(0.0, -change) + left if math.isfinite(change) else math.inf)
