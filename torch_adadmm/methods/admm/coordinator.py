"""Runs the master from start to verdict. It passes each event on to the part whose job it is."""

import logging
from collections.abc import Callable, Sequence, Set
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.certificates.certificate import Certificate, Certifier
from torch_adadmm.methods.admm.auditor import Audit, Auditor
from torch_adadmm.methods.admm.figures import figures, magnitude
from torch_adadmm.methods.admm.master import Master
from torch_adadmm.methods.admm.messages import Begin, Check, Consensus, Update
from torch_adadmm.methods.admm.parameters import Parameters
from torch_adadmm.methods.admm.schedule import Schedule
from torch_adadmm.methods.admm.stage import open_stage
from torch_adadmm.methods.admm.tuning.forecast import Forecast
from torch_adadmm.methods.admm.tuning.planner import Planner
from torch_adadmm.methods.admm.tuning.watchdog import Fallbacks
from torch_adadmm.objectives.base import Evidence
from torch_adadmm.working_sets.convex import AllCoordinates

log = logging.getLogger(__name__)

UPDATE_OPERATIONS = 30  # on vectors, with those of its certificate, as the simulator charges them

Outbox = dict[int, Begin | Consensus | Check]
ROUGH = 1e-6  # a fall in the objective that a rough pass can tell. Above it and the tolerance, no proof is near.

Verdict = Literal["converged", "stalled", "diverged"]


class Coordinator:
    master: Master
    _begin: Begin
    _forecast: Forecast
    _planner: Planner | None = None
    _beginning: bool  # some worker has yet to join this stage
    _unsent: bool  # the start was the answer, so no worker has been told to begin

    def __init__(
        self, scope: AllCoordinates, auditor: Auditor, parameters: Parameters, tol: float, iteration: int = 0
    ) -> None:
        self._scope, self.auditor, self.parameters, self._tol = scope, auditor, parameters, tol
        self._fallbacks, self._workers = Fallbacks(parameters.strategy), auditor.workers
        self.verdict: Verdict | None = None
        self.iteration, self.max_delay, self._version = iteration, 0, 0
        self.answered: set[int] = set()  # by the latest update

    @property
    def best(self) -> Certificate:
        return self.auditor.best

    @property
    def is_accelerated(self) -> bool:
        return self._begin.stage.accelerated

    def start(
        self,
        points: Sequence[tuple[Tensor, Sequence[Evidence]]],
        schedule: Schedule,
        least_rho: float = 0.0,
        planner: Planner | None = None,
    ) -> Outbox:
        """Starts from the best of some points that the workers have looked at. It may be the answer already.

        The first is the problem's own start, which gives a KKT residual its scale. The others are warm starts.
        """
        self._schedule, self._planner = schedule, planner
        for point, evidence in points:
            self._certify(point, evidence, self.iteration)
        self.auditor.keep_best(self.iteration)
        self._open_stage()
        has_warm_duals = self.parameters.warm_duals and not self.is_accelerated
        if not has_warm_duals and self.best.point is points[0][0]:
            self._begin = replace(self._begin, dual=torch.zeros_like(self._begin.local), slope=None)
        self._unsent = bool(self.verdict)
        if not self.verdict and self.parameters.metric.rho <= least_rho:  # a local problem is unbounded below
            self.verdict = "diverged"
        return {} if self.verdict else dict.fromkeys(range(self._workers), self._begin)

    def change_penalty(self, scope: AllCoordinates, certifier: Certifier, ridge: float) -> Outbox:
        """Goes on from the answer for the last penalty. h is the master's alone, so the workers need not know."""
        before, self._scope, self.verdict = self._scope.coordinates, scope, None
        rule = replace(self.parameters.metric, ridge=ridge / self._workers)
        self.parameters = replace(self.parameters, metric=rule)
        self._fallbacks.forget()
        if self._planner:
            self._planner.next_penalty()
        point, evidence = self.auditor.change_certifier(certifier)
        self._certify(point, evidence, self.iteration)
        scope.adopt(before)
        self.master.change_penalty(scope.penalty)
        self._forecast = Forecast(self._tol)
        if self.verdict:
            return {}
        if self._unsent:
            self._unsent = False
            return self._restart(set(range(self._workers)))
        stale_set = scope.coordinates is not before or scope.is_outgrown(point, self.best.slope)
        return self._restart() if stale_set or self._begin.stage.metric.is_outdated_by(rule) else {}

    def rejoin(self, worker: int) -> Outbox:
        """For a worker that has lost its state. The master holds only the sum of the metrics, so all begin anew."""
        return self._restart() | {worker: self._begin}

    def receive(self, worker: int, update: Update) -> Outbox:
        if update.version != self._version:
            return {worker: self._begin}
        if not update.is_finite():
            if self._fallbacks.excuses_spoilt_update():
                log.warning("Worker %d sent numbers that are not finite. The run goes on from its best model.", worker)
                return self.rejoin(worker)
            outbox = self._fall_back("diverged")
            return {} if self.verdict else outbox | {worker: self._begin}
        self.master.receive(worker, update)
        if self._planner and update.costs:
            self._planner.learn_costs(worker, update.costs, len(update.weighted))
        if self.auditor.is_final and (outbox := self._ask({worker})):
            return outbox
        audit = self.auditor.collect(worker, update.evidence)
        return self._conclude(audit) if audit else {}

    def is_open(self) -> bool:
        if self._beginning:
            return len(self.master.arrived) == self._workers
        return not self.auditor.is_final and self.master.is_open()

    def step(self) -> Outbox:
        beginning, self._beginning = self._beginning, False
        is_cold = beginning and self._begin.dual is not None
        if is_cold and not self.is_accelerated:  # Algorithm 2 opens by broadcasting x⁰
            return self._answer(self.master.release())
        if self._fallbacks.watchdog.has_exploded(magnitude(self.master)):
            return self._fall_back("diverged")
        self.answered = self.master.step()
        work.charge(work.vectors(UPDATE_OPERATIONS + 4 * self._workers, len(self.master.consensus)))
        self.iteration += 1
        self.max_delay = max(self.max_delay, *self.master.barrier.delays)
        if self._planner:
            self._planner.learn_step(self.master.metric, self.master.consensus - self.master.previous)
        is_newtons = self.parameters.strategy.fitted_metric and self.master.metric.whole
        final = is_newtons and self._forecast.expects_end(self.master)
        if self._schedule.is_due():
            self.auditor.name(self.master.consensus, self.iteration, final)
        return self._ask(self.answered) if final else self._answer(self.answered)

    def check_last(self, evidence_at: Callable[[Tensor], Sequence[Evidence]]) -> None:
        """Looks at the latest consensus, when a limit has ended the run."""
        point = self._scope.embed(self.master.consensus)
        self._certify(point, evidence_at(point), self.iteration)

    def figures(self) -> dict[str, float]:
        return figures(self.master) | {"async/arrived": len(self.answered)}

    def _answer(self, workers: Set[int]) -> Outbox:
        size, effort = len(self.best.point), self._effort()
        rough = self._planner is not None and self.auditor.is_falling(max(self._tol, ROUGH))
        return {
            i: replace(self.master.message_for(i), check=self.auditor.ask(i), size=size, effort=effort, rough=rough)
            for i in sorted(workers)
        }

    def _effort(self) -> float:
        return self._planner.effort() if self._planner and self.is_accelerated else 0.0

    def _ask(self, workers: Set[int]) -> Outbox:
        size = len(self.best.point)
        outbox: Outbox = {i: Check(point, size) for i in sorted(workers) if (point := self.auditor.ask(i)) is not None}
        self.master.arrived -= outbox.keys()
        return outbox

    def _conclude(self, audit: Audit) -> Outbox:
        point, watchdog = self._scope.embed(audit.point), self._fallbacks.watchdog
        evidence = [audit.evidence[i] for i in range(self._workers)]
        found = self._certify(point, evidence, audit.iteration)
        if self.verdict:
            return {}
        self._forecast.learn(audit.point, found.gap, audit.final)
        if self.best.point is point and self._scope.wants_change(point, self.best.slope):
            return self._restart()
        if self._planner and self.is_accelerated:
            self._planner.count_round()
            if self._planner.affords_matrix(self.parameters.metric, len(audit.point)):
                return self._restart()
        if watchdog.is_stalled():
            return self._fall_back("diverged" if watchdog.has_exploded(magnitude(self.master)) else "stalled")
        if retuned := self._schedule.retuned(self.parameters, point, evidence):
            self.parameters = retuned
            return self._restart()
        return {}

    def _certify(self, point: Tensor, evidence: Sequence[Evidence], iteration: int) -> Certificate:
        found = self.auditor.check(point, evidence, iteration)
        self._fallbacks.record(self.best, self._schedule.record(self.best.gap))
        if self.best.gap <= self._tol:
            self.verdict = "converged"
        return found

    def _fall_back(self, trouble: Verdict) -> Outbox:
        safer = self._fallbacks.safer(self.parameters)
        if safer is None:
            self.verdict = trouble
            return {}
        self.parameters = safer
        log.info(
            "The run %s at iteration %d. It goes on from its best model with rho=%g, gamma=%g, tau=%d "
            "and no relaxation.",
            *(trouble, self.iteration, safer.metric.rho, safer.gamma, safer.tau),
        )
        return self._restart()

    def _restart(self, idle: Set[int] | None = None) -> Outbox:
        """Workers that are still busy with the last stage join the new one when they reply."""
        idle = idle or self.master.arrived
        self._open_stage()
        return dict.fromkeys(sorted(idle), self._begin)

    def _open_stage(self) -> None:
        self._version += 1
        self._beginning, self._forecast = True, Forecast(self._tol)
        self.auditor.cancel()
        self._begin, self.master = open_stage(
            self._version, self._scope, self.best, self.parameters, self._planner, self._workers
        )
        self._begin = replace(self._begin, effort=self._effort())
