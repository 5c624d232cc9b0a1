"""argmin h(z) + ½zᵀQz − c·z for any penalty that is smooth between its kinks.

An active set alone would pay a factorisation for each group that leaves, or pair of clusters that meet. So an inner
ADMM, on one factor, finds about the right face. Newton steps on it give the last digits, and undo the conditioning.
"""

import math

import torch
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.linalg.factor import Inverse
from torch_adadmm.linalg.kernels.cholesky import factor_in_place, solver_of
from torch_adadmm.penalties.base import Face, PiecewiseSmooth

MAX_ROUNDS = 30
FIRST_REACH, MOST_REACH = 10.0, 1e9  # Q's diagonal over ADMM's ρ
RELAXATION = 1.7
RETUNE_EVERY, IMBALANCE = 25, 30.0  # steps, and the ratio of ADMM's squared residuals that changes ρ
LENGTHS = (1.0, 0.3, 0.1, 0.03, 0.01)
SHORTENINGS = 8
TOLERANCE = 1e-11  # of the decrease so far


def _inverse(matrix: Tensor, shift: Tensor, sizes: Tensor) -> Inverse:
    for damping in (0.0, 1e-12, 1e-9, 1e-6, 1e-3):  # rounding can leave a near-singular Q indefinite
        factor = matrix.numpy().copy()
        factor.flat[:: len(factor) + 1] += shift.add(sizes, alpha=damping).numpy()
        if factor_in_place(factor):
            break
    solve = solver_of(factor)
    return lambda v: torch.from_numpy(solve(v.numpy()))


class Splitting:
    def __init__(self, penalty: PiecewiseSmooth, matrix: Tensor) -> None:
        self._penalty, self._matrix, self._diagonal = penalty, matrix, matrix.diagonal().clone()
        self._factored: tuple[Face, Inverse] | None = None
        self._tune(FIRST_REACH)

    def _tune(self, reach: float) -> None:
        self._reach, self._step = reach, reach / self._diagonal
        self._inverse = _inverse(self._matrix, 1 / self._step, self._diagonal)

    def __call__(self, linear: Tensor, start: Tensor) -> Tensor:
        z, total = self._penalty.project(start), 0.0
        for _ in range(MAX_ROUNDS):
            slope, rounding = self._matrix @ z - linear, 1e-15 * self._penalty.value(z)
            end = self._settle(linear, self._split(slope, z, TOLERANCE * total + rounding))
            gain = -self._change(slope, z, end)
            if not gain >= -rounding:
                break
            z, total = end, total + gain
            if gain <= TOLERANCE * total + rounding:
                break
        return z

    def _change(self, slope: Tensor, z: Tensor, end: Tensor) -> float:
        move, value = end - z, self._penalty.value
        return float(move @ slope.addmv(self._matrix, move, alpha=0.5)) + value(end) - value(z)

    def _split(self, slope: Tensor, z: Tensor, negligible: float) -> Tensor:
        """ADMM does not always descend, so a proximal gradient step stands by."""
        end, step = self._admm(slope, z, negligible), 1 / self._diagonal
        for _ in range(2 + len(z).bit_length() // 2):  # by then the step is below 1/len(z), which is safe
            if self._change(slope, z, end) <= negligible:
                return end
            end, step = self._penalty.prox(z - step * slope, step), step / 4
        return z

    def _admm(self, slope: Tensor, start: Tensor, negligible: float) -> Tensor:
        """In the form of Douglas and Rachford, with one point whose prox is z."""
        point, z = start - self._step * slope, start
        for steps in range(1, min(300, 4 + len(z) // 2)):
            previous, z = z, self._penalty.prox(point, self._step)
            work.charge(work.vectors(40, len(z)))
            x = start + self._inverse((2 * z - point - start) / self._step - slope)
            point = point.add(x - z, alpha=RELAXATION)
            apart, drift, moved = (float(v @ (v / self._step)) for v in (x - z, z - previous, z - start))
            if not apart + drift > TOLERANCE * moved + negligible:
                break
            if steps % RETUNE_EVERY == 0 and max(apart, drift) > IMBALANCE * min(apart, drift):
                reach = min(MOST_REACH, max(0.1, self._reach * (4 if drift > apart else 0.25)))
                z = self._penalty.prox(point, self._step)
                point = z + (point - z) * (reach / self._reach)
                self._tune(reach)
        return z

    def _settle(self, linear: Tensor, z: Tensor) -> Tensor:
        """Towards the least point on the face. Large faces get few steps, as ADMM's cost less."""
        penalty, total = self._penalty, 0.0
        for _ in range(max(3, min(40, 4000 // len(z)))):
            slope = self._matrix @ z - linear
            face = penalty.face(z, slope)
            if not face.smooth.any():
                break
            tilt = face.along(face.slope)
            newton = -self._inverse_on(face, z)(tilt)
            direction, gain = face.spread(newton), -float(tilt @ newton)
            if not 0 < gain < math.inf:
                break
            first = float(penalty.kinks(z, direction)[0].min())
            if first > 1 and penalty.flat_faces:
                return penalty.project(z + direction)
            # Stopping at the first kink is safe. After a longer step, the prox merges or passes many at once.
            best, least = self._short_step(slope, z, direction, min(first, 1.0))
            ahead = z.addcdiv(face.slope - slope, self._diagonal)
            for length in (length for length in LENGTHS if length > first):
                trial = penalty.prox(ahead.add(direction, alpha=length), 1 / self._diagonal)
                if self._change(slope, z, trial) < least:
                    best = trial
                    break
            z = best
            if not least < -(TOLERANCE * total + 1e-15 * penalty.value(z)) and not penalty.flat_faces:
                break
            total -= least
        return z

    def _short_step(self, slope: Tensor, z: Tensor, direction: Tensor, length: float) -> tuple[Tensor, float]:
        """Its end and its change. Only where the face is curved may it have to be shorter still."""
        penalty = self._penalty
        for shortenings in range(1 if penalty.flat_faces else SHORTENINGS):
            end = penalty.project(penalty.stepped(z, direction, length * 0.3**shortenings))
            if (change := self._change(slope, z, end)) <= 1e-15 * penalty.value(z) or penalty.flat_faces:
                return end, change
        return z, 0.0

    def _inverse_on(self, face: Face, z: Tensor) -> Inverse:
        if self._factored is None or not (self._penalty.flat_faces and face.is_like(self._factored[0])):
            sizes, hessian = face.squares(self._diagonal), self._penalty.face_hessian(z, face)
            self._factored = face, _inverse(hessian.add_(face.block(self._matrix)), torch.zeros_like(sizes), sizes)
        return self._factored[1]
