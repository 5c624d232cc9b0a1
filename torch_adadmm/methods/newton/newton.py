"""Proximal Newton for min Σfᵢ + h with a convex h, from the first step to the proof.

A step minimises h plus a quadratic model of Σfᵢ, and a line search guards it. Its end gives a tangent plane, and so a
duality gap. A fit is in one of three phases, each with the rule that leaves it:

    ApproximateSteps   on whichever model of the Hessian is worth its cost. A smooth loss begins here.
    BarrierSteps       an interior-point method. A loss with a kink begins here.
    ExactSteps         on the exact Hessian, to the last digits. Each step near the answer is also a proof.

Approximate steps may go without late workers, by `partial/`. A phase ends only at a point that all have evaluated.
Their passes may also be rough, which is in the data's own precision. A certificate always rests on a precise one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from torch_adadmm.certificates.certificate import Certificate, PlaneCertifier
from torch_adadmm.certificates.proof import Attempt, Prover
from torch_adadmm.hessians.policy import HessianPolicy
from torch_adadmm.methods.newton.descent import Descent
from torch_adadmm.methods.newton.fit import PATIENCE, Fit
from torch_adadmm.methods.newton.partial.guard import Guard
from torch_adadmm.methods.newton.partial.oracle import PartialOracle
from torch_adadmm.methods.newton.partial.waiting import Waiting
from torch_adadmm.methods.newton.partial_proof import PartialProof
from torch_adadmm.methods.newton.updates import Updates
from torch_adadmm.methods.task import Shape
from torch_adadmm.objectives.base import Plane
from torch_adadmm.oracle.oracle import Oracle
from torch_adadmm.working_sets.convex import AllCoordinates

LAGGING = 0.2  # of the last gap. Near the answer, Newton's method shrinks a gap by more, unless planes are too loose.
FIRST_WEIGHT = 0.3  # of the barrier, over the excess of the objective. It puts the start near the central path.
SHRINK = 0.15  # of the weight, at a time. The next centre is then about two steps away.
LAST_WEIGHT, LOW_ENOUGH = 0.2, 0.3  # over the gap that is asked for. The barrier adds about its weight to the gap.
CENTRING_PATIENCE = 8  # steps of the last stage without progress
BLOCKED = 0.1  # the length of an exact step that has met curvature which its model lacks
EXACT_PATIENCE = 5  # exact steps near the answer without progress. They only move rounding about.
FAR_MORE, MORE = 10, 2  # times the plain step's promise: what a pinned one must promise to be tried, and then gain
MAX_PINS = 3  # rounds of pinning rows in one proof. Each costs a Hessian, and as a rule two suffice.


class Newton:
    """`verdict` is converged or separable, or why it cannot be: rounding, stalled or outgrown."""

    fit: Fit
    _phase: "Phase"

    def __init__(self, updates: Updates, shape: Shape, typical: Tensor, tol: float) -> None:
        self._updates, self._shape, self._tol = updates, shape, tol
        self._policy = HessianPolicy(typical, shape.max_matrix, shape.quadratic, shape.intercepts)
        self._waiting = Waiting(updates, self._policy, shape.holdings)
        self._guard = Guard(self._waiting)

    def start(
        self, scope: AllCoordinates, certifier: PlaneCertifier, points: Sequence[tuple[Tensor, Sequence[Plane]]]
    ) -> None:
        """From the best of some points, with the workers' tangents there. The first is the null model."""
        oracle = Oracle(self._updates.team, len(points[0][0]))
        if self._shape.smooth and not self._updates.is_synchronous:
            oracle = PartialOracle(**vars(oracle), waiting=self._waiting)
        best, null_loss = oracle.best_known(points, certifier.penalty), sum(plane.value for plane in points[0][1])
        descent = Descent(oracle, Fit.penalty_of(certifier), best, self._policy)
        self._begin(Fit(self._updates, self._shape, descent, scope, certifier, self._tol, null_loss))

    def change_penalty(self, scope: AllCoordinates, certifier: PlaneCertifier) -> None:
        """Goes on from the answer for the last penalty, with its working set and its Hessian."""
        self._begin(self.fit.following(scope, certifier))

    def resume(self, x: Tensor, weight: float) -> None:
        """After `start`, goes on from where an earlier run was on the central path."""
        self._phase = BarrierSteps(ApproximateSteps(self.fit), weight)
        self.fit.restart_at(x, weight)

    def _begin(self, fit: Fit) -> None:
        self._guard.next_solve()
        self.fit, steps = fit, ApproximateSteps(fit)
        needs_barrier = not self._shape.smooth or fit.descent.oracle.smoothing
        self._phase = BarrierSteps.from_the_top(steps) if needs_barrier else steps

    def advance(self) -> None:
        """One update of the consensus and its certificate if all workers have evaluated it."""
        fit = self.fit
        self._waiting.is_allowed = isinstance(self._phase, ApproximateSteps) and self._guard.trusts
        if fit.set_is_outdated:
            fit.change_working_set()
        if not fit.verdict:
            fit.choose_precision(isinstance(self._phase, ApproximateSteps) and self._updates.may_be_partial())
        if fit.verdict:
            return
        moved = self._phase.step()
        fit.conclude_update(moved)
        if fit.verdict or not self._guard.is_confirmed(fit) or fit.review_draft(moved):
            return
        if fit.stall.has_stalled(PATIENCE, slow=not fit.policy.fits):
            self._phase = self._phase.give_up()
        elif not fit.set_is_outdated:
            self._phase = self._phase.next(moved)

    @property
    def verdict(self) -> str | None:
        return self.fit.verdict

    @property
    def checked(self) -> list[Certificate]:
        return self.fit.checked

    @property
    def descent(self) -> Descent:
        return self.fit.descent

    @property
    def culprit(self) -> int | None:
        return self.fit.culprit


class Phase(ABC):
    fit: Fit

    @abstractmethod
    def step(self) -> bool:
        """False if it could not move."""

    @abstractmethod
    def next(self, moved: bool) -> "Phase":
        """The phase of the next step."""

    def give_up(self) -> "Phase":
        """No step helps. That ends the fit, unless the central path deserves another try."""
        if self.fit.settle_if_perfect():
            return self
        if self.fit.may_follow_path_anew():  # a damped Hessian can hide how far off that path a point is
            return BarrierSteps.from_the_top(ExactSteps(self.fit))
        self.fit.end_unproved()
        return self


class ApproximateSteps(Phase):
    """Steps on the model that the Hessian policy picks. As a rule the tangent planes alone close the gap."""

    exact = False

    def __init__(self, fit: Fit) -> None:
        self.fit, self._partial_proof = fit, PartialProof(fit)

    def step(self) -> bool:
        fit = self.fit
        self._gap_before, whole = fit.best.gap, fit.whole_slope_below()
        return fit.descent.step(whole, fit.anticipate)

    def next(self, moved: bool) -> Phase:
        """It leaves for exact steps when its own fail or crawl, or when the gap lags near the answer and they pay."""
        fit, policy = self.fit, self.fit.policy
        near = fit.is_near(moved) and fit.descent.at.plane is not None
        lagging = near and fit.best.gap >= LAGGING * self._gap_before
        worth_it = policy.has_paid_for_exact_step or (policy.is_exact_step_cheap and not fit.planes_bound)
        crawling = fit.steps > PATIENCE and policy.is_exact and policy.has_paid_for_exact_step
        if policy.fits and (not moved or (lagging and worth_it) or crawling or fit.may_be_perfect):
            return ExactSteps(fit)
        if near and not (policy.has_matrix and fit.planes_bound):
            self._partial_proof.attempt(moved)
        return self if moved or fit.verdict else self.give_up()

    def give_up(self) -> Phase:
        """Then exact steps are worth any price."""
        if not self.fit.policy.fits:
            return super().give_up()
        self.fit.stall.forgive()
        return ExactSteps(self.fit)


@dataclass
class BarrierSteps(Phase):
    """A logarithmic barrier on each row's dual variable rounds off the loss's kink. Its weight falls stage by stage."""

    steps: "ApproximateSteps | ExactSteps"  # on the smoothed loss
    weight: float

    def __post_init__(self) -> None:
        self.fit = self.steps.fit
        self.fit.stall.forgive()

    @classmethod
    def from_the_top(cls, steps: "ApproximateSteps | ExactSteps") -> Self:
        best = steps.fit.best
        return cls(steps, FIRST_WEIGHT * best.objective * min(1.0, best.gap))

    def step(self) -> bool:
        self.fit.smooth(self.weight)
        return self.steps.step()

    def next(self, moved: bool) -> Phase:
        """The weight falls once Newton's decrement is below it, until it is below the tolerance.

        A proof needs a point that is centred for each row, so the last stage goes on for as long as it gains.
        """
        fit, decrement = self.fit, self.fit.descent.decrement
        if self.weight <= LOW_ENOUGH * max(fit.tol, fit.FINEST_TOL) * fit.best.objective:
            is_centred = decrement * fit.policy.costs.rows < self.weight
            gains = moved and fit.steps <= PATIENCE and not fit.stall.has_stalled(CENTRING_PATIENCE)
            return self if gains and not (is_centred or self.steps.exact) else self.steps.next(moved)
        if not moved and not self.steps.exact:
            return BarrierSteps(ExactSteps(fit), self.weight)
        if not moved or decrement < self.weight:
            return BarrierSteps(self.steps, max(SHRINK * self.weight, LAST_WEIGHT * fit.tol * fit.best.objective))
        return self


class ExactSteps(Phase):
    """Newton steps on the exact Hessian, or on its triangular root where that has too few digits.

    A step predicts a slope for each row's loss, which is a dual point. If all are feasible, they prove a lower bound
    that is within about Newton's decrement of the objective. Rows whose slope is not are pinned, and it tries again.
    """

    exact = True

    def __init__(self, fit: Fit) -> None:
        self.fit, self._failures, self._blocked, self._has_pinned = fit, 0, 0, False

    def step(self) -> bool:
        fit, descent = self.fit, self.fit.descent
        if not fit.policy.fits:  # the working set has outgrown a matrix
            return descent.step(math.inf)
        prover = fit.prover()
        attempt = prover.attempt(descent.at.x)
        if attempt is None:  # too few rows have curvature
            return self._step_damped()
        pinned = self._prove(prover, attempt) if attempt.step.decrease < fit.negligible() else []
        self._has_pinned = bool(pinned)
        if fit.verdict or any(self._sees_further(trial, attempt) for trial in pinned):
            return True
        length = descent.move_to(attempt.end)
        return length >= BLOCKED or self._step_damped() or length > 0

    def _step_damped(self) -> bool:
        """After a step that was blocked. A loss that can be smoothed gets a barrier for that instead."""
        self._blocked += 1
        return not (self.fit.shape.quadratic or self.fit.shape.piecewise) and self.fit.descent.step(math.inf)

    def _prove(self, prover: Prover, attempt: Attempt) -> list[Attempt]:
        """Returns the steps that it tried with pinned rows."""
        pinned: list[Attempt] = []
        while self.fit.prove(prover, attempt).infeasible and len(pinned) < MAX_PINS:
            if (following := prover.with_pins(attempt)) is None:
                break
            pinned.append(attempt := following)
        return pinned

    def _sees_further(self, trial: Attempt, plain: Attempt) -> bool:
        """Without the pinned rows' curvature, a step may promise far more. It is taken if it does gain more."""
        descent, promised = self.fit.descent, plain.step.decrease
        if not trial.step.decrease > FAR_MORE * promised + descent.noise():
            return False
        search = descent.search()
        move = search.along(trial.end)
        gain = search.total(descent.at) - search.total(move.end) if move else 0.0
        if move and gain > MORE * promised + search.noise:
            descent.take(replace(move, decrement=gain))
            return True
        return False

    def next(self, moved: bool) -> Phase:
        """It leaves for a barrier if rows without curvature keep blocking its steps: a barrier gives them some."""
        fit = self.fit
        if not fit.policy.fits:
            return ApproximateSteps(fit)
        if self._blocked > 1 and fit.shape.piecewise and not fit.descent.oracle.smoothing:
            return BarrierSteps.from_the_top(self)
        self._failures = 0 if moved else self._failures + 1
        futile = fit.is_near(moved) and fit.stall.has_stalled(EXACT_PATIENCE) and not self._has_pinned
        return self.give_up() if futile or self._failures == 2 else self
