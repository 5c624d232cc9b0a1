"""What the phases of Newton's method share while they solve for one penalty."""

import math
from collections import deque
from copy import copy
from dataclasses import replace
from typing import cast

from torch import Tensor

from torch_adadmm.certificates.certificate import Certificate, PlaneCertifier
from torch_adadmm.certificates.proof import Attempt, Proof, Prover
from torch_adadmm.certificates.stall import Stall, time_left
from torch_adadmm.methods.newton.descent import Descent
from torch_adadmm.methods.newton.updates import Updates
from torch_adadmm.methods.task import Shape
from torch_adadmm.objectives.base import Plane, widened
from torch_adadmm.oracle.oracle import Ahead
from torch_adadmm.penalties.base import PiecewiseSmooth
from torch_adadmm.working_sets.convex import AllCoordinates

PATIENCE = 24  # steps without progress: about twice what a whole fit takes
PROGRESS = 1e-3  # of the tolerance, or of 1e-6 if that is less: a smaller fall in the objective is none
NEAR = 1e-4  # of the objective. A looser tolerance only stops the same steps sooner, so that it never takes longer.
LOOK_AGAIN = 0.2  # of the decrement at the last look at all columns. Until then, L-BFGS sees the working set alone.
SETTLING = 8  # steps of L-BFGS on a set that others want to join. A change of the set costs it its pairs.
LAST_STEP = 10.0  # on a path, a step that promises this many times the last alpha's final one will not be final
NEGLIGIBLE = 0.19  # of the slope that would move a zero. One that such an error could hide may as well join the set.
CERTAIN = 1e-18  # a logistic loss at which every probability rounds to 0 or 1
VANISHED = 1e-14  # of the null model's loss. What is left may be all rounding.
BLURRED = 0.03  # of the gap that is left or asked for. Rounding of this size explains why no step gains.
BLURRED_STEP = 1e-3  # of the rounding in a rough objective. Slopes guide a step well below it, but not for ever.
DWARFING = 1e6  # times the objective: a column's terms of this size cancel, and cost it six digits


class Fit:
    """The point, the working set, the certificates so far, and the verdict."""

    FINEST_TOL = 1e-15  # no sum over rows is more accurate

    def __init__(
        self,
        updates: Updates,
        shape: Shape,
        descent: Descent,
        scope: AllCoordinates,
        certifier: PlaneCertifier,
        tol: float,
        null_loss: float,
    ) -> None:
        self.updates, self.shape, self.descent, self.policy = updates, shape, descent, descent.policy
        self._scope, self.certifier, self.tol, self._null_loss = scope, certifier, tol, null_loss
        self._near = min(tol, NEAR)
        self.penalty = self.penalty_of(certifier)  # on all coordinates
        self.free = self.penalty.unbounded().nonzero()[:, 0]
        self.planes_bound = shape.convex and self.penalty.has_dual  # a tangent plane alone gives a lower bound
        certifier.has_gap = len(self.free) <= shape.max_matrix
        self.verdict: str | None = None
        self.checked: list[Certificate] = []  # until the caller takes them
        self.culprit: int | None = None  # the coordinate that rounding comes from
        self.stall, self.steps = Stall(), 0  # the second counts those on this working set
        self._last_step, self._looked = descent.decrement or math.inf, math.inf  # of the solve before; of this one
        self._gaps: deque[float] = deque(maxlen=PATIENCE)
        self._proof_noise, self._path_begun_at = 0.0, math.inf
        self._is_growing = False  # at the last look, a coordinate outside the working set wanted to move
        self._draft: PlaneCertifier | None = None  # it judges rough passes, and its bound proves nothing
        self._may_round = shape.smooth and self.planes_bound
        self._take_over()

    @staticmethod
    def penalty_of(holder: PlaneCertifier | AllCoordinates) -> PiecewiseSmooth:
        return cast(PiecewiseSmooth, holder.penalty)

    def following(self, scope: AllCoordinates, certifier: PlaneCertifier) -> "Fit":
        return Fit(self.updates, self.shape, self.descent, scope, certifier, self.tol, self._null_loss)

    def _take_over(self) -> None:
        """From the start, or from the answer for the last penalty."""
        descent, scope, before = self.descent, self._scope, self.descent.oracle.coordinates
        self.policy.next_solve(self.penalty)
        if descent.oracle.rounding:
            descent.oracle = replace(descent.oracle, rounding=0.0)
        if descent.at.is_estimate or descent.at.is_rough:
            descent.at = descent.oracle.evaluate(descent.at.x, True)
        slope, descent.decrement = descent.whole_plane().slope, math.inf
        scope.adopt(before)
        is_same = scope.coordinates is before
        descent.penalty = self.penalty_of(scope) if is_same else descent.penalty
        self._certify(descent.whole_plane())
        self.set_is_outdated = not (is_same and self.policy.is_ready) or scope.is_outgrown(descent.point(), slope)

    @property
    def best(self) -> Certificate:
        return cast(Certificate, (self._draft or self.certifier).best)

    @property
    def may_be_perfect(self) -> bool:
        return self.best.objective < VANISHED * self._null_loss

    def is_near(self, moved: bool) -> bool:
        """Whether the latest step promised less than the tolerance."""
        return not moved or self.descent.decrement < self._near * self.best.objective + self.descent.noise()

    def negligible(self) -> float:
        """The decrease below which an exact step is worth a proof. A perfect fit's is as large as its objective."""
        share = max(self._near, 100 * self.FINEST_TOL) + 2 * self.may_be_perfect
        return share * self.best.objective + self.descent.noise()

    def change_working_set(self) -> None:
        descent, scope = self.descent, self._scope
        scope.choose(descent.point(), descent.whole_plane().slope, self.policy.is_diagonal or self.policy.has_secants)
        dead_zone = 0.0 if scope.coordinates is None else self.penalty.dead_zone(scope.coordinates)
        descent.restrict_to(scope.coordinates, NEGLIGIBLE * dead_zone)
        descent.penalty, self.set_is_outdated, self.steps = self.penalty_of(scope), False, 0
        self._is_growing = scope.coordinates is not None
        if not (self.policy.fits or self.shape.smooth):
            self.verdict = "outgrown"

    def choose_precision(self, may_round: bool) -> None:
        """Before a step. Passes are rough from a solve's start, where the workers have such passes."""
        rounding, descent = self.policy.costs.most.rounding, self.descent
        if self._draft and not may_round:
            self._drop_draft()
        elif may_round and self._may_round and rounding:
            self._may_round, self._draft = False, copy(self.certifier)
            descent.oracle = replace(descent.oracle, rounding=rounding)
        self._make_precise()

    def review_draft(self, moved: bool) -> bool:
        """After a step. Whether it has ended the rough passes: their gap is small enough, or rounding hides the way."""
        if not self._draft:
            return False
        is_blurred = not moved or self.descent.decrement < BLURRED_STEP * self.descent.noise()
        is_done = self.best.gap <= self.tol or self.may_be_perfect or not self.updates.may_be_partial()
        if is_blurred or is_done or self.stall.has_stalled(PATIENCE):
            self._drop_draft()
            self._make_precise()
        return not self._draft

    def _drop_draft(self) -> None:
        self.descent.oracle, self._draft = replace(self.descent.oracle, rounding=0.0), None
        self.stall.forgive()

    def _make_precise(self) -> None:
        descent = self.descent
        if not self._draft and (self.best.is_rough or descent.at.is_rough):
            descent.at = descent.oracle.evaluate(descent.at.x, True)
            self._certify(descent.whole_plane())

    def restart_at(self, x: Tensor, weight: float) -> None:
        """Before the first working set."""
        descent = self.descent
        descent.oracle = replace(descent.oracle, smoothing=weight)
        descent.at = descent.oracle.evaluate(x, True)

    def return_to_best(self) -> None:
        """After steps that have led astray. The model has learnt from them, so it begins anew, as on a new set."""
        self.descent.oracle = self.descent.oracle.on_set(None)
        self.restart_at(self.best.point, 0.0)
        self.descent.penalty, self.descent.decrement, self.set_is_outdated = self.penalty, math.inf, True

    def smooth(self, weight: float) -> None:
        descent = self.descent
        if weight != descent.oracle.smoothing:
            descent.oracle = replace(descent.oracle, smoothing=weight)
            descent.at, descent.decrement, self.steps = descent.oracle.evaluate(descent.at.x, True), math.inf, 0

    def whole_slope_below(self) -> float:
        """The greatest promise of a step whose end is to get a slope along all columns, and so a certificate."""
        if (self.steps + 1) % (SETTLING if self._is_growing and self.policy.has_secants else PATIENCE) == 0:
            return math.inf
        if self.policy.has_secants:
            return math.inf if self.descent.decrement < LOOK_AGAIN * self._looked or not self.steps else -1.0
        return max(LAST_STEP * self._last_step, (self.tol / 10) ** 2 * self.best.objective)

    def conclude_update(self, moved: bool) -> None:
        """Counts it, certifies its point if that has a whole slope, and sees whether the working set still serves."""
        descent, scope = self.descent, self._scope
        plane = descent.at.plane if moved else descent.whole_plane()
        at, point = descent.at, descent.point()
        self.steps += 1
        self.updates.made(at)
        if plane is not None and not self.verdict:
            self._looked = descent.decrement
            if not at.is_estimate:
                self._certify(plane)
        if plane is not None and not self.verdict:
            self._is_growing = scope.is_outgrown(point, widened(plane.slope, plane.radius))
            is_settling = moved and self.policy.has_secants and not self.policy.is_diagonal and self.steps < SETTLING
            is_solved = self.is_near(moved) and not is_settling
            self.set_is_outdated = self._is_growing and (is_solved or scope.wants_change(point, plane.slope))
        if not at.is_estimate:
            self.stall.record(self.best.objective, self.best.gap, PROGRESS * min(self.tol, 1e-6))
            self._gaps.append(self.best.gap)
            if self.steps >= len(self._gaps) and self._gaps[0] < 1:
                self.policy.steps_left = time_left(self._gaps[0], self.best.gap, len(self._gaps), self.tol)

    def anticipate(self, end: Tensor, promise: float) -> Ahead:
        """Before a step is tried. Returns what is likely to be asked for at its end.

        The last steps on a Hessian wait for all workers: they gain several digits each, and an estimate has only one.
        """
        descent, policy = self.descent, self.policy
        enough = self._near * (descent.at.value + descent.at.cost(descent.penalty))
        if policy.has_matrix and promise < max(enough, descent.noise()):
            policy.may_sample_workers = False
        if self._is_growing or promise < enough:
            return ()
        return policy.forecast(descent.oracle, end, descent.contraction(promise))

    def _certify(self, plane: Plane) -> None:
        point = self.descent.point()
        objective = plane.value + self.penalty.value(point) if self.descent.at.value < math.inf else math.inf
        if self._draft is None:
            bound = self.certifier.bound(replace(plane, offset=plane.offset - self.descent.noise()))
            self.offer(point, objective, bound)
            return
        self.checked.append(self._draft.offer(point, objective, self._draft.bound(plane)))
        self.certifier.offer_rough(point, objective)

    def hoped_bound(self, plane: Plane) -> float:
        """About what the tangent here would prove, once an exact step along the free coordinates has levelled it."""
        level = plane.offset + float(plane.slope[self.free] @ self.descent.point()[self.free])
        return self.penalty.lower_bound(level, plane.slope.index_fill(0, self.free, 0))

    def prover(self, chosen: Tensor | None = None) -> Prover:
        return Prover(self.descent.oracle, self.penalty, chosen, self.shape.shifts())

    def prove(self, prover: Prover, attempt: Attempt, ignored: Tensor | None = None) -> Proof:
        proof, descent = prover.prove(attempt, ignored), self.descent
        self._proof_noise = proof.noise
        if self.shape.convex:
            self.offer(descent.oracle.embed(attempt.end), proof.objective, proof.bound)
        else:  # the bound is that of the loss's majorant at the step's start
            self.offer(descent.point(), descent.search().total(descent.at), proof.bound)
        return proof

    def offer(self, point: Tensor, objective: float, bound: float) -> None:
        if self._draft:
            self._drop_draft()
        self.checked.append(self.certifier.offer(point, math.inf if math.isnan(objective) else objective, bound))
        if self.shape.separable and objective < CERTAIN and not self.penalty.value(point):
            self.certifier.estimate(0.0)  # a perfect fit
            self.verdict = "separable"
        elif self.best.gap <= self.tol:
            self.verdict = "converged"

    def settle_if_perfect(self) -> bool:
        """An objective that is all rounding is its own lower bound."""
        best = self.best
        if not self.prover().is_perfect(self.descent.oracle.restrict(best.point)):
            return False
        self.offer(best.point, best.objective, best.objective)
        self.verdict = self.verdict or "rounding"
        return True

    def may_follow_path_anew(self) -> bool:
        """Once, and again only after the objective has halved. Asking counts as doing it."""
        if not (self.descent.oracle.smoothing and self.policy.fits and self.best.objective < self._path_begun_at / 2):
            return False
        self._path_begun_at = self.best.objective
        return True

    def end_unproved(self) -> None:
        """Finds out whether rounding is the cause, and which column it comes from."""
        model, best, descent = self.policy.model, self.best, self.descent
        wanted = min(best.gap, max(self.tol, 10 * self.FINEST_TOL)) * best.objective
        self.verdict = "rounding" if max(self._proof_noise, descent.noise()) > BLURRED * wanted else "stalled"
        sizes = self.shape.shifts().square() if model is None else descent.oracle.embed(model.diagonal())
        terms = (sizes * best.point.square())[: len(sizes) - self.shape.intercepts]
        if len(terms) and terms.max() > DWARFING * best.objective:
            self.culprit = int(terms.argmax())
