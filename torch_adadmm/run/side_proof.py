"""A lower bound for ADMM that is as tight as that of Newton's method.

The tangent at an iterate bounds the optimum only loosely, and not at all with free columns. So once ADMM's objective
has nearly settled, Newton's method goes on from its best point, on the side. Only the lower bound is kept. It holds
for good, so ADMM then stops at its first iterate that is within the tolerance.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from statistics import fmean
from typing import cast

from torch_adadmm.certificates.certificate import Certificate, PlaneCertifier
from torch_adadmm.methods.base import Start
from torch_adadmm.methods.task import Task
from torch_adadmm.oracle.row_requests import Evaluate, Place
from torch_adadmm.run.driver import Driver
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.settings import Settings

FINEST = 1e-13  # a gap that double precision can prove as a rule
SETTLED = 10  # tolerances. A smaller gain in the last quarter of the run shows that it may be nearly done.
FEWEST_PASSES = 30  # of a worker. Before so many, even a proof of a few steps would be a large share of the run.
WARM_PASSES = 4  # without any gain, which show that a warm start was the answer. Waiting would cost more than a proof.
MOST_PASSES = 300  # after which a proof is cheap enough to be had in any case, as a limit may end the run
SHARE = 0.1  # of ADMM's passes, that the proof may take in steps
FEWEST_STEPS = 8  # what a proof on a Hessian takes at most, as a rule


class SideProof:
    tighter = 0.1  # its tolerance, over ADMM's

    def __init__(
        self, cluster: Cluster, task: Task, settings: Settings, newton: Callable[[Task, Settings], Driver]
    ) -> None:
        self._cluster, self._task, self._settings, self._newton = cluster, task, settings, newton
        self._certifier = cast(PlaneCertifier, task.certifier)
        self._had_gap, self._certifier.has_gap = self._certifier.has_gap, True
        self._first_passes, self._objectives = self._passes(), list[float]()
        self._due: float = FEWEST_PASSES
        self._side: Driver | None = None

    def after_update(self) -> None:
        if self._due == math.inf:
            return
        objectives, passes = self._objectives, self._passes() - self._first_passes
        objectives.append(self._best.objective)
        gain = objectives[3 * (len(objectives) - 1) // 4] - objectives[-1]
        tolerance = self._settings.admm.tol * objectives[-1]
        has_settled = gain <= SETTLED * tolerance
        began_there = self._best.point is not self._task.start and objectives[0] - objectives[-1] <= tolerance
        is_first = self._side is None
        if (is_first and began_there and passes >= WARM_PASSES) or (
            passes >= self._due and (has_settled or passes >= MOST_PASSES)
        ):
            self._prove(passes)

    def at_ending(self, ending: str) -> None:
        """A run that has stalled may be done. One that max_iter has ended is worth a true gap, if it was not brief."""
        passes = self._passes() - self._first_passes
        wanted = ending == "stalled" or (ending == "max_iter" and passes >= FEWEST_PASSES)
        if wanted and self._due < math.inf:
            self._prove(passes)

    @property
    def _best(self) -> Certificate:
        return cast(Certificate, self._certifier.best)

    def _passes(self) -> float:
        """A round has one for each step of the local solver, and as a rule one for a certificate."""
        return fmean(report.inner_steps + report.updates for report in self._cluster.reports)

    def _prove(self, passes: float, steps: int | None = None) -> None:
        """One that runs out of its steps goes on when ADMM has doubled its passes."""
        steps = steps or max(FEWEST_STEPS, round(SHARE * passes))
        with self._cluster.aside():
            if self._side is None:
                self._side = self._begin(steps)
            else:
                self._side.go_on(max(steps, self._side.iteration + 1))
        side = self._side
        side.raise_failure()
        self._due = 2 * passes if side.ending == "max_iter" else math.inf
        if side.best.gap:
            self._certifier.adopt(side.certifier)
        else:  # a perfect fit has no relative gap, and the KKT residual serves
            self._certifier.has_gap = self._had_gap

    def _begin(self, steps: int) -> Driver:
        task, admm, point, certifier = self._task, self._settings.admm, self._best.point, copy(self._certifier)
        certifier.forget()
        limits = replace(admm, tol=max(self.tighter * admm.tol, FINEST), max_iter=steps, tau=1)
        own = replace(task, certifier=certifier, working_set=copy(task.spare_working_set))
        samples = self._cluster.gather(Evaluate(Place(point, None, 0.0, len(point)), True))
        starts: list[Start] = [(task.start, task.evidence)] if task.evidence else []
        side = self._newton(own, replace(self._settings, admm=limits))
        side.run_from([*starts, (point, [sample.plane for sample in samples])])
        return side
