"""Runs the single-step iteration from start to verdict."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_adadmm.certificates.certificate import Certificate, PlaneCertifier
from torch_adadmm.certificates.drift import flattened_along
from torch_adadmm.certificates.proof import Attempt, Prover
from torch_adadmm.hessians.policy import HessianPolicy
from torch_adadmm.hessians.secant import SecantModel
from torch_adadmm.methods.newton.descent import Descent
from torch_adadmm.methods.newton.surrogate import Stretches
from torch_adadmm.methods.newton.updates import Updates
from torch_adadmm.methods.task import Shape
from torch_adadmm.objectives.base import Plane
from torch_adadmm.oracle.oracle import Oracle
from torch_adadmm.penalties.base import Penalty, PiecewiseSmooth
from torch_adadmm.penalties.tying import Tying
from torch_adadmm.working_sets.convex import AllCoordinates

FIRST_SMOOTHING = 0.3
SHRINK = 0.15  # of the smoothing, once Newton's decrement is below it
LAST_STEP = 10.0  # on a path, a step that promises this many times the last alpha's final one will not be final
MAX_PINS = 3
PATIENCE = 25  # steps after which a quick model has had its chance, and without progress after which a run has stalled
LARGE = 4e6  # variables. A proof then takes more memory than the round or two that it may save are worth.
CERTAIN = 1e-18  # a logistic loss at which every probability rounds to 0 or 1
VANISHED = 1e-14  # of the first objective


def _piecewise(penalty: Penalty) -> PiecewiseSmooth:
    assert isinstance(penalty, PiecewiseSmooth)
    return penalty


class Newton:
    """`verdict` is converged or separable, or why it cannot be: rounding, stalled or outgrown."""

    _descent: Descent
    _resumed: tuple[Tensor, float] | None  # for the next update to begin at

    def __init__(self, updates: Updates, shape: Shape, typical: Tensor, tol: float) -> None:
        self._updates, self._shape, self._tol = updates, shape, tol
        self._typical, self._ladder = (
            typical,
            HessianPolicy(typical, shape.max_matrix, shape.quadratic, shape.intercepts),
        )
        self.verdict: str | None = None
        self.checked: list[Certificate] = []  # until the caller takes them
        self.culprit: int | None = None  # the coordinate that rounding comes from

    @property
    def best(self) -> Certificate:
        assert self.certifier.best is not None
        return self.certifier.best

    @property
    def descent(self) -> Descent:
        return self._descent

    def start(
        self, scope: AllCoordinates, certifier: PlaneCertifier, points: Sequence[tuple[Tensor, Sequence[Plane]]]
    ) -> None:
        oracle = Oracle(self._updates.team, len(points[0][0]))
        known = [oracle.known(x, planes) for x, planes in points]
        self._first_objective = known[0].value
        at = min(known, key=lambda at: at.value + certifier.penalty.value(at.x))
        self._descent = Descent(oracle, _piecewise(certifier.penalty), at, self._ladder)
        self._priced = False
        self.change_penalty(scope, certifier)

    def position(self) -> tuple[Tensor, float]:
        """On the central path: the latest point, and its smoothing."""
        return self._embed(self._descent.at.x), self._descent.oracle.smoothing

    def resume(self, x: Tensor, smoothing: float) -> None:
        """After `start`, goes on from an earlier run's `position`."""
        self._resumed = x, smoothing

    def change_penalty(self, scope: AllCoordinates, certifier: PlaneCertifier) -> None:
        """Goes on from the answer for the last penalty, with its working set and its Hessian."""
        descent, self._scope, self.certifier, self.verdict = self._descent, scope, certifier, None
        self._whole = _piecewise(certifier.penalty)
        self._free = self._whole.unbounded().nonzero()[:, 0]
        certifier.has_gap = len(self._free) <= self._shape.max_matrix
        self._by_planes = self._shape.convex and self._whole.has_dual  # a tangent plane alone gives a bound
        self._careful, self._stretches, self._steps, self._idle = False, Stretches(self._updates), 0, 0
        self._record, self._looked, self._hope = (math.inf, math.inf), math.inf, self._tol
        self._ladder.next_solve(isinstance(self._whole, Tying))
        self._noise, self._failures, self._blocked = 0.0, 0, 0
        self._needs_root = self._strays = False
        self._retraced = math.inf  # the objective at which the central path was last begun anew
        self._objectives: list[float] = []
        self._resumed = None
        before = descent.oracle.coordinates
        if descent.at.plane is None:
            descent.at = descent.oracle.evaluate(descent.at.x, True)
        self._last_step = descent.decrement or math.inf  # of the solve before
        point, descent.decrement = self._embed(descent.at.x), math.inf
        scope.adopt(before)
        descent.penalty = _piecewise(scope.penalty) if scope.coordinates is before else descent.penalty
        self._certify()
        assert descent.at.plane is not None
        self._outdated = scope.coordinates is not before or scope.is_outgrown(point, descent.at.plane.slope)
        self._fresh = not self._shape.smooth or bool(descent.oracle.smoothing)

    def advance(self) -> None:
        """One update of the consensus by all workers, and its certificate."""
        descent = self._descent
        if self._resumed:
            (x, smoothing), self._resumed, self._fresh = self._resumed, None, False
            descent.oracle = replace(descent.oracle, smoothing=smoothing)
            descent.at = descent.oracle.evaluate(x, True)
        if self._outdated or not self._priced:
            self._change_set()
        if self._fresh:
            self._fresh = False
            self._smooth(FIRST_SMOOTHING * self.best.objective * min(1.0, self.best.gap))
        gap, whole = self.best.gap, self._wants_whole()
        if self._careful:
            moved = self._careful_step()
        else:
            moved = self._stretches.step(descent, self.best.objective) or descent.step(whole)
        self._steps += 1
        if not moved and descent.at.plane is None:
            descent.at = descent.oracle.evaluate(descent.at.x, True)
        self._updates.made(descent.at.x)
        if descent.at.plane is not None and not self.verdict:
            self._looked = descent.decrement
            self._certify()
        if not self.verdict:
            self._steer(moved, gap)

    def _embed(self, x: Tensor) -> Tensor:
        return self._descent.oracle.embed(x)

    def _change_set(self) -> None:
        descent, scope = self._descent, self._scope
        at, point = descent.at, self._embed(descent.at.x)
        assert at.plane is not None
        scope.choose(point, at.plane.slope, self._ladder.is_diagonal)
        descent.oracle, descent.penalty = (
            replace(descent.oracle, coordinates=scope.coordinates),
            _piecewise(scope.penalty),
        )
        descent.at = replace(at, x=scope.restrict(point), gradient=scope.restrict(at.plane.slope))
        self._ladder.price(descent.oracle, descent.at.x)
        self._priced, self._outdated, self._steps = True, False, 0
        self._careful &= self._ladder.fits
        if not (self._ladder.fits or self._shape.smooth):
            self.verdict = "outgrown"

    def _smooth(self, smoothing: float) -> None:
        descent = self._descent
        descent.oracle = replace(descent.oracle, smoothing=smoothing)
        descent.at, descent.decrement, self._steps = descent.oracle.evaluate(descent.at.x, True), math.inf, 0
        self._ladder.keep()  # the last Hessian predicts where the central path goes

    def _wants_whole(self) -> float:
        """A working set's many cheap steps need not each look at all columns. See `Search.whole`."""
        if self._steps % PATIENCE == PATIENCE - 1:
            return math.inf
        if not isinstance(self._ladder.model, SecantModel):
            return max(LAST_STEP * self._last_step, 1e-2 * self._tol**2 * self.best.objective)
        return math.inf if self._descent.decrement < 0.2 * self._looked or not self._steps else -1.0

    def _careful_step(self) -> bool:
        """An exact step. Near the answer it is also a proof, if need be once the rows that run away are pinned."""
        descent, ladder = self._descent, self._ladder
        prover, x = Prover(descent.oracle, self._whole, None, self._shape.shifts()), descent.at.x
        prover.needs_root = self._needs_root
        attempt = prover.attempt(x)
        pinned: list[Attempt] = []
        self._strays = False
        if (
            attempt
            and attempt.step.decrease < max(self._tol, 1e-13) * self.best.objective + descent.noise() + self._floor()
        ):
            trial: Attempt | None = attempt
            while trial and trial.step.decrease < math.inf and self._prove(prover, trial) and len(pinned) < MAX_PINS:
                self._strays = True
                trial = prover.attempt(x, 0.0, (*trial.request.pins, trial.step.move))
                pinned += [trial] if trial else []
        self._needs_root = prover.needs_root
        if self.verdict:
            return True
        before = descent.search().total(descent.at)
        for trial in pinned:  # without those rows, the step may see further
            if attempt and trial.step.decrease > 10 * attempt.step.decrease + descent.noise():
                search = descent.search()
                moved = search.along(trial.end)
                if moved and before - search.total(moved.end) > 2 * attempt.step.decrease + search.noise:
                    descent.take(replace(moved, decrement=before - search.total(moved.end)))
                    return True
        usable = attempt and attempt.step.decrease < math.inf
        length = descent.move_to(attempt.end) if attempt and usable else 0.0
        self._blocked += length < 0.1
        if self._blocked > 1 and self._shape.piecewise and not descent.oracle.smoothing:
            self._fresh = True  # rows without curvature keep blocking the step, and a barrier gives them some
            return True
        if length < 0.1 and not (self._shape.quadratic or descent.oracle.smoothing):
            cautious = prover.attempt(descent.at.x, max(ladder.damping, 1e-4))
            length = max(length, descent.move_to(cautious.end) if cautious else 0.0)
        return length > 0 or (not usable and descent.step(math.inf))

    def _floor(self) -> float:
        """A fit that may be perfect has a decrement as large as its objective."""
        return self.best.objective * 2 * (self.best.objective < VANISHED * self._first_objective)

    def _prove(self, prover: Prover, attempt: Attempt, ignored: Tensor | None = None) -> bool:
        """Returns whether rows strayed."""
        proof = prover.prove(attempt, ignored)
        self._noise = proof.noise
        if self._shape.convex:
            self._offer(self._embed(attempt.end), proof.objective, proof.bound)
        else:  # the bound is that of the loss's majorant at the step's start
            descent = self._descent
            self._offer(self._embed(descent.at.x), descent.search().total(descent.at), proof.bound)
        return proof.strays

    def _certify(self) -> None:
        at = self._descent.at
        assert at.plane is not None
        point = self._embed(at.x)
        objective = at.plane.value + self._whole.value(point)
        bound = self.certifier.bound(replace(at.plane, offset=at.plane.offset - self._descent.noise()))
        self._offer(point, objective if at.value < math.inf else math.inf, bound)

    def _offer(self, point: Tensor, objective: float, bound: float) -> None:
        self.checked.append(self.certifier.offer(point, objective if objective == objective else math.inf, bound))
        if self._shape.separable and objective < CERTAIN and not self._whole.value(point):
            self.certifier.estimate(0.0)  # a perfect fit
            self.verdict = "separable"
        elif self.best.gap <= self._tol:
            self.verdict = "converged"

    def _steer(self, moved: bool, gap_before: float) -> None:
        """Decides what the next step is to be, or that none will help."""
        descent, ladder, best = self._descent, self._ladder, self.best
        at, smoothing = descent.at, descent.oracle.smoothing
        near = not moved or descent.decrement < self._tol * best.objective + descent.noise()
        if at.plane is not None:
            point = self._embed(at.x)
            outgrown = self._scope.is_outgrown(point, at.plane.slope)
            self._outdated = outgrown and (near or self._scope.wants_change(point, at.plane.slope))
        overdue = self._careful and self._steps > 2 * PATIENCE  # exact steps have no excuse to crawl
        least = 1e-3 * (min(best.gap, 1.0) if overdue else min(self._tol, 1e-6))
        if best.objective < self._record[0] * (1 - least) or best.gap < 0.9 * self._record[1]:
            self._record, self._idle = (best.objective, min(best.gap, self._record[1])), 0
        self._idle += 1
        if self._idle > PATIENCE * (3 if self._strays or smoothing else 1) + (0 if ladder.fits else self._steps // 4):
            self._give_up()
        elif self._outdated or self._fresh:
            return
        elif smoothing > 0.3 * max(self._tol, 1e-15) * best.objective:
            if not moved and not self._careful:
                self._careful = True
            elif not moved or descent.decrement < smoothing:
                self._smooth(max(SHRINK * smoothing, 0.2 * self._tol * best.objective))
                self._idle = 0
            self._careful |= self._steps > PATIENCE
        elif self._careful:
            self._failures = 0 if moved else self._failures + 1
            if self._failures == 2 or (self._idle > 6 and not self._strays and near):
                self._give_up()
        else:
            lagging = near and at.plane is not None and (best.gap >= 0.2 * gap_before or not moved)
            stuck = not moved or self._idle > 6
            needed = not self._by_planes and (ladder.is_careful_cheap or 2 * len(self._free) > len(at.x))
            if lagging and stuck and ladder.fits and not (ladder.is_careful_cheap or ladder.is_exact):
                ladder.discard()  # a better Hessian costs far less than exact steps
                self._idle = 0
                return
            affordable = ladder.spent > ladder.careful or stuck or needed
            tired = self._steps > PATIENCE and ladder.spent > 8 * ladder.exact + ladder.careful and ladder.is_exact
            if ladder.fits and ((lagging and affordable) or tired or self._floor()):
                self._careful = True
            elif (
                at.plane is not None
                and (isinstance(ladder.model, SecantModel | None) or not self._by_planes)
                and (near or self._steps % PATIENCE == 0)
            ):
                self._level(at.plane, moved)
            if not (moved or self._careful or self.verdict):
                self._give_up()

    def _level(self, plane: Plane, moved: bool) -> None:
        """Without a matrix for all, an exact step along the free coordinates alone makes the plane flat along them."""
        descent, free, best = self._descent, self._free, self.best
        if not self.certifier.has_gap:
            self._estimate(moved)
            return
        if (
            isinstance(self._whole, Tying)
            and not self._whole.has_dual
            and self._level_drifts(self._whole, plane, moved)
        ):
            return
        if moved and self._whole.has_dual and descent.oracle.size > LARGE:
            return
        point = self._embed(descent.at.x)
        hoped = self._whole.lower_bound(
            plane.offset + float(plane.slope[free] @ point[free]), plane.slope.index_fill(0, free, 0)
        )
        if not len(free) or (moved and best.objective > (1 + self._hope) * hoped and best.gap < math.inf):
            return
        ignored = free[-1:] if self._shape.intercepts > 1 else None
        chosen = descent.oracle.restrict(
            torch.zeros_like(point).index_fill_(0, free if ignored is None else free[:-1], 1)
        )
        prover = Prover(descent.oracle, self._whole, chosen.nonzero()[:, 0], self._shape.shifts())
        attempt = prover.attempt(descent.at.x)
        for _ in range(MAX_PINS):
            if not (attempt and attempt.step.decrease < math.inf and self._prove(prover, attempt, ignored)):
                break
            attempt = prover.attempt(descent.at.x, 0.0, (*attempt.request.pins, attempt.step.move))
        if best.gap < math.inf:
            self._hope *= 0.7

    def _level_drifts(self, whole: Tying, plane: Plane, moved: bool) -> bool:
        """The same where runs of coordinates are free to move together. False if none are."""
        descent, at, best = self._descent, self._descent.at, self.best
        runs, held = whole.drifts(at.x)
        if not runs or descent.oracle.coordinates is not None:
            return False
        runs += [slice(j, j + 1) for j in self._free.tolist()]
        slope = plane.slope.clone()
        for run in runs:
            slope[run] -= slope[run].mean()
        hoped = held.lower_bound(plane.offset + float((plane.slope - slope) @ at.x), slope)
        if not moved or best.objective <= (1 + self._hope) * hoped:
            rise = max(0.01 * min(self._tol, 1.0), 1e-14) * best.objective
            if flat := flattened_along(runs, descent.oracle, at, self._typical, rise):
                self._offer(
                    at.x, plane.value + whole.value(at.x), held.lower_bound(flat.offset - descent.noise(), flat.slope)
                )
            self._hope *= 0.7
        return True

    def _estimate(self, moved: bool) -> None:
        """Too many coordinates are free for a proof. The gain of the last half of the run stands in for the excess."""
        self._objectives.append(self.best.objective)
        if len(self._objectives) > PATIENCE or not moved:
            earlier = self._objectives[len(self._objectives) // 2]
            self.certifier.estimate(10 * (earlier / self.best.objective - 1))
            self.verdict = "converged" if self.best.gap <= self._tol else None

    def _give_up(self) -> None:
        model, best, oracle = self._ladder.model, self.best, self._descent.oracle
        if Prover(oracle, self._whole, None, self._shape.shifts()).is_perfect(oracle.restrict(best.point)):
            self._offer(best.point, best.objective, best.objective)
            self.verdict = self.verdict or "rounding"
            return
        if oracle.smoothing and self._ladder.fits and best.objective < 0.5 * self._retraced:
            # A damped Hessian can hide how far off the central path a point is. Exact steps follow it once more.
            self._retraced, self._careful, self._fresh, self._idle, self._failures = best.objective, True, True, 0, 0
            return
        noise = max(self._noise, self._descent.noise())
        self.verdict = "rounding" if noise > 0.03 * min(best.gap, max(self._tol, 1e-14)) * best.objective else "stalled"
        sizes = self._shape.shifts().square() if model is None else self._embed(model.diagonal())
        terms = (sizes * best.point.square())[: len(sizes) - self._shape.intercepts]
        if len(terms) and terms.max() > 1e6 * best.objective:
            self.culprit = int(terms.argmax())
