"""Holds steps on estimates to account, at points that all workers have evaluated."""

import math
from dataclasses import dataclass, replace

from torch_adadmm.certificates.certificate import relative_gap
from torch_adadmm.methods.newton.fit import Fit
from torch_adadmm.methods.newton.partial.waiting import Waiting

# In tolerances, the estimated gap from which all are asked. A slow worker's estimate gets no better until it is.
DONE, DONE_IF_SLOW = 1.5, 10.0
PATIENCE = 12  # steps on estimates, none of which promises less than an earlier one
LONG = 20.0  # seconds. After these and that many steps, a checkpoint or an interrupt would lose too much.
POOR = 0.25  # of the gain that the estimates showed: the usual limit of a trust region
MAX_STRIKES = 3  # poor gains, after which the master waits for good. It does so after one loss.


@dataclass
class _Stretch:
    """Of steps on estimates."""

    began: float  # the time
    before: float  # the best objective
    hoped: float = math.inf  # the latest estimate of the objective
    least_promise: float = math.inf
    steps: int = 0
    idle: int = 0  # since that promise


class Guard:
    def __init__(self, waiting: Waiting) -> None:
        self._waiting, self._strikes = waiting, 0
        self._stretch: _Stretch | None = None

    @property
    def trusts(self) -> bool:
        return self._strikes < MAX_STRIKES

    def next_solve(self) -> None:
        self._stretch = None

    def is_confirmed(self, fit: Fit) -> bool:
        """After an update. Whether all workers have evaluated its point, and the fit goes on from there."""
        at, stretch = fit.descent.at, self._stretch
        objective = at.value + at.cost(fit.descent.penalty)
        if at.is_estimate:
            stretch = self._stretch = stretch or _Stretch(fit.updates.team.now(), fit.best.objective)
            _record(stretch, fit, objective)
            self._waiting.insists |= _has_lasted(stretch, fit) or (
                not fit.set_is_outdated and _seems_done(fit, objective)
            )
            return False
        if stretch is None:
            return True
        self._stretch, gain = None, stretch.before - objective + fit.descent.search().noise
        is_poor, is_loss = not gain >= POOR * (stretch.before - stretch.hoped), not gain >= 0
        self._strikes += MAX_STRIKES if is_loss else is_poor
        if is_loss:
            fit.return_to_best()
        return not is_loss


def _record(stretch: _Stretch, fit: Fit, objective: float) -> None:
    stretch.hoped = objective
    stretch.steps += 1
    stretch.idle += 1
    if fit.descent.decrement < stretch.least_promise or fit.steps == 1:  # a new working set promises more
        stretch.least_promise, stretch.idle = fit.descent.decrement, 0


def _has_lasted(stretch: _Stretch, fit: Fit) -> bool:
    return stretch.idle >= PATIENCE or (stretch.steps >= PATIENCE and fit.updates.team.now() - stretch.began > LONG)


def _seems_done(fit: Fit, objective: float) -> bool:
    at = fit.descent.at
    if not fit.planes_bound:
        return fit.is_near(True)
    if at.plane is None:
        return False
    tangent = replace(at.plane, offset=at.value - float(at.gradient @ at.x))
    enough = DONE_IF_SLOW if fit.updates.team.timings.slow() else DONE
    return relative_gap(objective, fit.hoped_bound(tangent)) < enough * max(fit.tol, fit.FINEST_TOL)
