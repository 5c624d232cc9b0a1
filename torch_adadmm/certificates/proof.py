"""A lower bound from the dual point that a Newton step predicts.

The step d makes the rows' slopes θ = ℓ′ + ℓ″·Ad feasible for the dual along its coordinates, free ones included. If
each θ is the slope of some line beneath its row's loss, those lines sum to a plane beneath f, and the gap is about
Newton's decrement. Rounding leaves a little of the plane's slope over. A second step measures that, and it is charged.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_adadmm.linalg.factor import shifted
from torch_adadmm.linalg.moving import HOST, moved
from torch_adadmm.objectives.base import widened
from torch_adadmm.objectives.rows import Corrected
from torch_adadmm.oracle.oracle import Oracle
from torch_adadmm.oracle.row_requests import Correct, Expand
from torch_adadmm.penalties.base import PiecewiseSmooth
from torch_adadmm.subproblems.exact import Step, exact_step

SOUND = 1e-8  # of the diagonal. With a smaller eigenvalue the Hessian has too few digits, and its root is asked for.
DEVIATIONS = 4  # of the rounding in the objective, which are charged


@dataclass(frozen=True)
class Attempt:
    """An exact Newton step, with what it takes to turn it into a bound."""

    request: Expand
    root: Tensor
    sizes: Tensor
    step: Step
    end: Tensor  # on the working set


@dataclass(frozen=True)
class Proof:
    objective: float  # at the step's end
    bound: float
    noise: float  # the part of the difference that is rounding
    infeasible: bool  # the step predicts for some row a slope that no line beneath its loss has


def free_to_move(free: Tensor, intercepts: int) -> tuple[Tensor, Tensor | None]:
    """The free coordinates for a step, and any that it ignores: a softmax's intercepts can all shift together."""
    return (free[:-1], free[-1:]) if intercepts > 1 else (free, None)


class Prover:
    def __init__(self, oracle: Oracle, whole: PiecewiseSmooth, chosen: Tensor | None, shifts: Tensor) -> None:
        """The step moves the chosen places of the working set, or all. The penalty's conjugate covers the others."""
        self._oracle, self._whole, self._chosen, self._shifts = oracle, whole, chosen, shifts
        everything = torch.arange(oracle.size, device=shifts.device)
        working = oracle.restrict(everything)
        self._moving = working if chosen is None else working[chosen]
        self._penalty = whole.restricted(self._moving)
        self._resting = everything.index_fill(0, self._moving, -1) >= 0
        self._needs_root = False

    def attempt(self, x: Tensor, pins: tuple[Tensor, ...] = ()) -> Attempt | None:
        """None if the model has no least point, or is not finite."""
        request = Expand(self._oracle.place(x), self._chosen, pins, self._needs_root)
        slope, size, matrix = self._oracle.team.ask(request)
        root = matrix if self._needs_root else self._root_of(matrix)
        if root is None:
            self._needs_root = True
            return self.attempt(x, pins)
        if not (root.sum() + slope.sum() + size.sum()).isfinite():
            return None
        step = self._step(root, x if self._chosen is None else x[self._chosen], slope, size)
        end = step.end if self._chosen is None else x.index_copy(0, self._chosen, step.end)
        return Attempt(request, root, size, step, end) if step.decrease < math.inf else None

    def _step(self, root: Tensor, x: Tensor, slope: Tensor, sizes: Tensor) -> Step:
        """It goes from face to face, one after another, so it runs on the host."""
        if x.is_cpu:
            return exact_step(root, self._penalty, x, slope, sizes)
        return moved(exact_step(*moved((root, self._penalty, x, slope, sizes), HOST)), x.device)

    def with_pins(self, attempt: Attempt) -> Attempt | None:
        """The same step, once the rows that it makes dual-infeasible count as lines, of their steepest slope."""
        return self.attempt(attempt.request.place.point, (*attempt.request.pins, attempt.step.move))

    @staticmethod
    def _root_of(gram: Tensor) -> Tensor | None:
        empty = gram.diagonal() == 0
        if torch.linalg.cholesky_ex(shifted(gram, empty.double() - SOUND * gram.diagonal())).info:
            return None
        return torch.linalg.cholesky_ex(shifted(gram, empty.double())).L.T * ~empty

    def _corrected(self, asked: Expand, move: Tensor, end: Tensor) -> tuple[Tensor, Corrected]:
        """The step's end on all coordinates, and the workers' plane there."""
        point = self._oracle.embed(end)
        shift = float(torch.linalg.vector_norm(self._shifts * point))
        request = Correct(asked.place, asked.chosen, asked.pins, move, end, shift)
        return point, self._oracle.team.ask(request)

    def is_perfect(self, x: Tensor) -> bool:
        """Whether the objective here is all rounding."""
        point, found = self._corrected(Expand(self._oracle.place(x), None, (), False), torch.zeros_like(x), x)
        return found.value + self._whole.value(point) <= found.floor

    def prove(self, attempt: Attempt, ignored: Tensor | None = None) -> Proof:
        """The slope along the `ignored` coordinates is minus the sum of the others', so it vanishes with theirs."""
        asked, step = attempt.request, attempt.step
        point, found = self._corrected(asked, step.move, attempt.end)
        objective, noise = found.value + self._whole.value(point), DEVIATIONS * math.sqrt(found.noise)
        if objective <= found.floor:  # a perfect fit
            return Proof(objective, objective, 0.0, False)
        if found.infeasible or not math.isfinite(objective + found.level + float(found.slope.sum())):
            # No bound of its own bears the rounding.
            return Proof(objective + noise, 0.0, noise, bool(found.infeasible))
        left = self._step(attempt.root, step.end, found.slope[self._moving], attempt.sizes).decrease
        noise += 4 * left + 4 * math.sqrt(left * abs(found.value - found.level)) if left < math.inf else left
        resting, cost = self._resting, self._penalty.value(step.end)
        if self._whole.ties and resting.any():  # h is no sum of two parts, so its conjugate covers both
            resting, cost = resting | ~self._whole.unbounded(), 0.0
        bound = found.level + cost - noise
        if resting.any() and bound > -math.inf:
            slope = widened(found.slope, found.radius)  # only where the point is 0, outside the working set
            slope = slope if ignored is None else slope.index_fill(0, ignored, 0)
            rest, slope = self._whole.restricted(resting.nonzero()[:, 0]), slope[resting]
            bound = rest.lower_bound(bound - float(slope @ point[resting]), slope)
        return Proof(objective, bound, noise, False)
