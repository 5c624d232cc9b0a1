"""A lower bound without a Hessian of all the variables.

A plane beneath Σfᵢ bounds the optimum only if it is flat along the directions in which h is constant. An exact step
along those alone makes it so. The penalty's conjugate covers the other coordinates.
"""

import math
from typing import cast

import torch

from torch_adadmm.certificates.drift import flattened_along
from torch_adadmm.certificates.proof import free_to_move
from torch_adadmm.methods.newton.fit import PATIENCE, Fit
from torch_adadmm.objectives.base import Plane
from torch_adadmm.penalties.tying import Tying

LARGE = 4e6  # variables. A proof then takes more memory than the round or two that it may save are worth.
ASIDE = 0.01  # of the gap that is asked for: what the objective may gain on the way to a neighbouring tangent
MARGIN = 10  # the excess over the optimum, in gains of the last half of the run


class PartialProof:
    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._objectives: list[float] = []

    def attempt(self, moved: bool) -> None:
        """While steps still move, only if the bound that it can hope for would end the fit."""
        fit, plane = self._fit, self._fit.descent.whole_plane()
        if not fit.certifier.has_gap:
            self._estimate(moved)
        elif not (fit.penalty.ties and not fit.penalty.has_dual and self._along_runs(plane, moved)):
            self._along_free_coordinates(plane, moved)

    def _along_free_coordinates(self, plane: Plane, moved: bool) -> None:
        fit, descent, free = self._fit, self._fit.descent, self._fit.free
        if not len(free) or (moved and fit.penalty.has_dual and descent.oracle.size > LARGE):
            return
        point = descent.point()
        if moved and fit.best.objective > (1 + fit.tol) * fit.hoped_bound(plane) and fit.best.gap < math.inf:
            return
        moving, ignored = free_to_move(free, fit.shape.intercepts)
        chosen = torch.zeros_like(point).index_fill_(0, moving, 1)
        prover = fit.prover(descent.oracle.restrict(chosen).nonzero()[:, 0])
        if attempt := prover.attempt(descent.at.x):
            fit.prove(prover, attempt, ignored)

    def _along_runs(self, plane: Plane, moved: bool) -> bool:
        """Where runs of tied coordinates are free to move together. False if none are."""
        fit, descent, at = self._fit, self._fit.descent, self._fit.descent.at
        runs, held = cast(Tying, fit.penalty).drifts(at.x)
        if not runs or descent.oracle.coordinates is not None:
            return False
        runs += [slice(j, j + 1) for j in fit.free.tolist()]
        slope = plane.slope.clone()
        for run in runs:
            slope[run] -= slope[run].mean()
        hoped = held.lower_bound(plane.offset + float((plane.slope - slope) @ at.x), slope)
        if not moved or fit.best.objective <= (1 + fit.tol) * hoped:
            rise = max(ASIDE * min(fit.tol, 1.0), 10 * fit.FINEST_TOL) * fit.best.objective
            if flat := flattened_along(runs, descent.oracle, at, fit.policy.typical, rise):
                bound = held.lower_bound(flat.offset - descent.noise(), flat.slope)
                fit.offer(at.x, plane.value + fit.penalty.value(at.x), bound)
        return True

    def _estimate(self, moved: bool) -> None:
        """Too many coordinates are free for a proof. The excess is estimated from the last half of the run."""
        fit = self._fit
        self._objectives.append(fit.best.objective)
        if len(self._objectives) > PATIENCE or not moved:
            earlier = self._objectives[len(self._objectives) // 2]
            fit.certifier.estimate(MARGIN * (earlier / fit.best.objective - 1))
            fit.verdict = "converged" if fit.best.gap <= fit.tol else None
