"""The proof on the side, for the tuned ADMM, whose time it adds to. It takes the cheapest way to a bound."""

import math
from collections.abc import Callable
from typing import cast

from torch_adadmm import work
from torch_adadmm.certificates.certificate import Certificate, relative_gap
from torch_adadmm.certificates.proof import Prover, free_to_move
from torch_adadmm.certificates.stall import time_left
from torch_adadmm.methods.task import Shape, Task
from torch_adadmm.oracle.oracle import Oracle
from torch_adadmm.penalties.base import PiecewiseSmooth
from torch_adadmm.run.driver import Driver
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.side_proof import FEWEST_PASSES, SETTLED, SideProof

WINDOW = 3  # certificates, at the least, by which the progress is judged
FLATTENING_ROUNDS, NEWTONS_ROUNDS = 2, 12  # that each proof takes, the second at the least
MARGIN = 0.5  # of the tolerance. A flat plane is a little lower than was hoped.


def _time_left(gaps: list[float], window: int, tol: float) -> float:
    """In certificates, at the rate of the latest."""
    return time_left(gaps[-1 - window] if len(gaps) > window else math.inf, gaps[-1], window, tol)


class TimelyProof(SideProof):
    """As a rule the tangent's bound lags only because it slopes along the intercepts, and a step along those mends it.

    Newton's method is for a run that has settled, and whose own gap would take longer than all its rounds so far.
    """

    tighter = 0.5

    def __init__(
        self, cluster: Cluster, task: Task, settings: Settings, newton: Callable[[Task, Settings], Driver]
    ) -> None:
        super().__init__(cluster, task, settings, newton)
        self._penalty, self._shape = cast(PiecewiseSmooth, task.penalty), cast(Shape, task.shape)
        self._tol, self._flatten_below = settings.admm.tol, MARGIN * settings.admm.tol
        self._free = self._penalty.unbounded().nonzero()[:, 0]
        self._gaps: list[float] = []
        self._hoped_gaps: list[float] = []
        self._seen: Certificate | None = None

    def after_update(self) -> None:
        best, latest = self._best, self._certifier.latest
        if self._due == math.inf or latest is None or latest is self._seen or best.is_rough:
            return
        self._seen, hoped = latest, self._hoped_gap()
        self._objectives.append(best.objective)
        self._gaps.append(best.gap)
        self._hoped_gaps.append(hoped)
        if hoped < min(self._flatten_below, best.gap) and _time_left(self._gaps, 1, self._tol) > FLATTENING_ROUNDS:
            self._flatten_below = MARGIN * hoped
            self._flatten()
        elif self._needs_newton(latest):
            self._prove(self._passes() - self._first_passes, self._settings.admm.max_iter)

    def _needs_newton(self, latest: Certificate) -> bool:
        objectives, tolerance = self._objectives, self._tol * self._objectives[-1]
        window = max(WINDOW, len(objectives) // 4)
        if len(objectives) <= window:
            return False
        # The best point also rests while the iterates are far from it, as they may be early in a stage.
        if max(objectives[-1 - window], latest.objective) - objectives[-1] > SETTLED * tolerance:
            return False
        if _time_left(self._hoped_gaps, window, self._flatten_below) < max(NEWTONS_ROUNDS, len(objectives)):
            return False
        began_there = objectives[0] - objectives[-1] <= tolerance
        return began_there or self._passes() - self._first_passes >= FEWEST_PASSES

    def _hoped_gap(self) -> float:
        """That of the best point's tangent, if it were flat along the free coordinates."""
        best, penalty = self._best, self._penalty
        if best.slope is None or not (self._shape.smooth and penalty.has_dual and len(self._free)):
            return best.gap
        work.charge(work.vectors(8, len(best.point)))
        slope = best.slope.index_fill(0, self._free, 0)
        offset = best.objective - penalty.value(best.point) - float(slope @ best.point)
        return min(best.gap, relative_gap(best.objective, penalty.lower_bound(offset, slope)))

    def _flatten(self) -> None:
        best, (moving, ignored) = self._best, free_to_move(self._free, self._shape.intercepts)
        prover = Prover(Oracle(self._cluster, len(best.point)), self._penalty, moving, self._shape.shifts())
        with self._cluster.aside():
            attempt = prover.attempt(best.point)
            proof = prover.prove(attempt, ignored) if attempt else None
        if proof:
            self._certifier.offer(best.point, math.inf, proof.bound)  # only the bound is kept
            self._seen = self._certifier.latest
