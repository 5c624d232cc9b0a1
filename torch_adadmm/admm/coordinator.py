"""Runs the master from start to verdict: it gathers certificates on the side, and begins a new stage when needed."""

import logging
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Literal

import torch
from torch import Tensor

from torch_adadmm.admm.barrier import PartialBarrier
from torch_adadmm.admm.certificate import Certificate, Certifier
from torch_adadmm.admm.guard import is_finite, is_well_formed
from torch_adadmm.admm.laggard import Holding, stiffness
from torch_adadmm.admm.master import Master
from torch_adadmm.admm.master_dual import DualMaster
from torch_adadmm.admm.messages import Begin, Check, Consensus, Stage, Update
from torch_adadmm.admm.outlook import Outlook
from torch_adadmm.admm.tuning import Tuning
from torch_adadmm.admm.watchdog import Watchdog
from torch_adadmm.admm.working_set import AllCoordinates
from torch_adadmm.objectives.base import Evidence

log = logging.getLogger(__name__)

Outbox = dict[int, Begin | Consensus | Check]
Verdict = Literal["converged", "stalled", "diverged"]

MAX_FALLBACKS = 4  # in a row, without progress between them
MAX_SPOILT = 2  # updates that are not finite, likewise. More are no accident, and mean that the run blows up.
TUNED_PATIENCE = 12
PLAIN_PATIENCE = 1000  # the plain method wanders for long, and has nothing to fall back to


@dataclass
class Audit:
    """One named point. Each worker gets it with its next consensus, so nobody waits."""

    point: Tensor
    iteration: int
    unasked: set[int]
    final: bool = False  # it is expected to end the run, so it goes out alone and no update is made meanwhile
    evidence: dict[int, Evidence] = field(default_factory=dict)


class Coordinator:
    master: Master
    _begin: Begin
    _awaited: set[int]  # if any, the next update needs one of these
    _outlook: Outlook
    _unsent: bool  # the start was the answer, so no worker has been told to begin
    _best_evidence: Sequence[Evidence] | None = None
    _beginning: bool  # some worker has yet to join this stage

    def __init__(self, scope: AllCoordinates, certifier: Certifier, tuning: Tuning, workers: int, tol: float) -> None:
        self.scope, self.certifier, self.tuning, self.workers, self.tol = scope, certifier, tuning, workers, tol
        self.verdict: Verdict | None = None
        self.iteration = self.max_delay = 0
        self.answered: set[int] = set()  # by the latest update
        self.checked: list[tuple[int, Certificate]] = []  # by iteration, until the caller takes them
        self._watchdog = Watchdog(TUNED_PATIENCE if tuning.self_tuning else PLAIN_PATIENCE)
        self._version = self._fallbacks = self._spoilt = 0
        self._audit: Audit | None = None

    @property
    def best(self) -> Certificate:
        assert self.certifier.best is not None
        return self.certifier.best

    def start(self, points: Sequence[tuple[Tensor, Sequence[Evidence]]]) -> Outbox:
        """Starts from the best of some points that the workers have looked at. It may be the answer already.

        The first is the problem's own start, which gives a KKT residual its scale. The others are warm starts.
        """
        for point, evidence in points:
            self._certify(point, evidence, self.iteration)
        self.checked = [(self.iteration, self.best)]
        self._begin_stage(cold=not self.tuning.warm_duals and self.best.point is points[0][0])
        self._unsent = bool(self.verdict)
        return {} if self.verdict else dict.fromkeys(range(self.workers), self._begin)

    def change_penalty(self, scope: AllCoordinates, certifier: Certifier, ridge: float) -> Outbox:
        """Goes on from the answer for the last penalty. h is the master's alone, so the workers need not know."""
        assert self._best_evidence is not None
        certifier.inherit(self.certifier)
        point, before = self.best.point, self.scope.coordinates
        self.scope, self.certifier, self.verdict, self._audit = scope, certifier, None, None
        self.tuning = replace(self.tuning, metric=replace(self.tuning.metric, ridge=ridge / self.workers))
        self._watchdog = Watchdog(self._watchdog.patience)
        self._certify(point, self._best_evidence, self.iteration)
        scope.adopt(before)
        self.master.change_penalty(scope.penalty)
        self._outlook = Outlook(self.tol)
        if self.verdict:
            return {}
        if self._unsent:
            self._unsent, self.master.arrived = False, set(range(self.workers))
            return self._restart()
        metric = self._begin.stage.metric
        stale_ridge = metric.kind == "diagonal" and metric.ridge > 2 * self.tuning.metric.ridge
        stale_set = scope.coordinates is not before or scope.is_outgrown(point, self.best.slope)
        return self._restart() if stale_ridge or stale_set else {}

    def is_well_formed(self, update: object) -> bool:
        if isinstance(update, Update) and update.version != self._version:
            return True  # it will not be used
        return is_well_formed(update, len(self._begin.local), len(self.best.point), self._begin.stage.metric.ndim)

    def rejoin(self, worker: int) -> Outbox:
        """For a worker that has lost its state. The master holds only the sum of the metrics, so all begin anew."""
        return self._restart() | {worker: self._begin}

    def receive(self, worker: int, update: Update) -> Outbox:
        if update.version != self._version:
            return {worker: self._begin}
        if not is_finite(update):
            self._spoilt += 1
            if self._spoilt <= MAX_SPOILT:
                log.warning("Worker %d sent numbers that are not finite. The run goes on from its best model.", worker)
                return self.rejoin(worker)
            outbox = self._fall_back("diverged")
            return {} if self.verdict else outbox | {worker: self._begin}
        self.master.receive(worker, update)
        audit = self._audit
        if audit and audit.final and worker in audit.unasked:
            return self._ask(audit, {worker})
        if update.evidence is None or audit is None:
            return {}
        audit.evidence[worker] = update.evidence
        if len(audit.evidence) < self.workers:
            return {}
        self._audit = None
        point = self.scope.embed(audit.point)
        self._certify(point, [audit.evidence[i] for i in range(self.workers)], audit.iteration)
        if self.verdict:
            return {}
        self._holding.failed |= self.best.point is not point
        self._outlook.learn(audit.point, self.checked[-1][1].gap, audit.final)
        if self.best.point is point and self.scope.wants_change(point, self.best.slope):
            return self._restart()
        if self._watchdog.is_stalled():
            return self._fall_back("diverged" if self._watchdog.has_exploded(self.master.magnitude()) else "stalled")
        return {}

    def is_open(self) -> bool:
        arrived = self.master.arrived
        if self._beginning:
            return len(arrived) == self.workers
        has_news = not self._awaited or not self._awaited.isdisjoint(arrived)
        return has_news and not (self._audit and self._audit.final) and self.master.is_open()

    def step(self, laggards: Set[int]) -> Outbox:
        beginning, self._beginning = self._beginning, False
        if beginning and self._begin.dual is not None:  # Algorithm 2 opens by broadcasting x⁰
            return {worker: self.master.message_for(worker) for worker in sorted(self.master.release())}
        if self._watchdog.has_exploded(self.master.magnitude()):
            return self._fall_back("diverged")
        self.answered = self.master.step()
        self.iteration += 1
        self.max_delay = max(self.max_delay, *self.master.barrier.delays)
        return self._answer(laggards)

    def _answer(self, laggards: Set[int]) -> Outbox:
        """In the paper, the consensus goes to all that arrived. Self-tuning may hold one back, or only ask."""
        everyone, outlook = set(range(self.workers)), self._outlook
        newton = self.tuning.self_tuning and self._begin.stage.metric.kind == "curvature"
        if newton:
            outlook.look(self.master)
        if outlook.done or self._holding.failed or not (newton and self.tuning.thrifty and self.tuning.relaxation > 1):
            laggards = frozenset()
        if held := self._holding.choose(self.answered, laggards):
            self.master.arrived, self._awaited = set(held), self.answered - held
            return {worker: self._consensus_for(worker, laggards) for worker in sorted(self._awaited)}
        self._awaited = everyone - self.answered if outlook.settled and self.tuning.thrifty else set()
        if self._audit is None or outlook.done:
            self._audit = Audit(self.master.consensus, self.iteration, everyone, outlook.done)
        if outlook.done:
            return self._ask(self._audit, self.answered)
        return {worker: self._consensus_for(worker, laggards) for worker in sorted(self.answered)}

    def _ask(self, audit: Audit, workers: set[int]) -> Outbox:
        audit.unasked -= workers
        self.master.arrived -= workers
        return dict.fromkeys(sorted(workers), Check(audit.point))

    def _consensus_for(self, worker: int, laggards: Set[int]) -> Consensus:
        audit, check = self._audit, None
        if audit and worker in audit.unasked:
            audit.unasked.remove(worker)
            check = audit.point
        message = self.master.message_for(worker, check)
        if worker not in laggards:
            return message
        ridge = self.workers * self.tuning.metric.ridge
        return replace(message, stiffness=stiffness(self.master.metric, message.point, ridge))

    def check_last(self, evidence_at: Callable[[Tensor], Sequence[Evidence]]) -> None:
        """Looks at the latest consensus, when a limit has ended the run."""
        point = self.scope.embed(self.master.consensus)
        self._certify(point, evidence_at(point), self.iteration)

    def _certify(self, point: Tensor, evidence: Sequence[Evidence], iteration: int) -> None:
        self.checked.append((iteration, self.certifier.check(point, evidence)))
        if self.best.point is point:
            self._best_evidence = evidence
        if self._watchdog.record(self.best):
            self._fallbacks = self._spoilt = 0
        if self.best.gap <= self.tol:
            self.verdict = "converged"

    def _fall_back(self, trouble: Verdict) -> Outbox:
        if not self.tuning.self_tuning or self._fallbacks == MAX_FALLBACKS:
            self.verdict = trouble
            return {}
        self._fallbacks += 1
        self._watchdog.forgive()
        self.tuning = self.tuning.safer()
        log.info(
            "The run %s at iteration %d. It goes on from its best model with rho=%g, gamma=%g, tau=%d "
            "and no relaxation.",
            *(trouble, self.iteration, self.tuning.metric.rho, self.tuning.gamma, self.tuning.tau),
        )
        return self._restart()

    def _restart(self) -> Outbox:
        """Workers that are still busy with the last stage join the new one when they reply."""
        idle = self.master.arrived
        self._begin_stage()
        return dict.fromkeys(sorted(idle), self._begin)

    def _begin_stage(self, cold: bool = False) -> None:
        """From the best point so far."""
        tuning, scope = self.tuning, self.scope
        scope.choose(self.best.point, self.best.slope)
        point = scope.restrict(self.best.point)
        self._version += 1
        self._beginning, self._audit, self._outlook = True, None, Outlook(self.tol)
        self._awaited, self._holding = set(), Holding()
        stage = Stage(self._version, tuning.metric.for_size(len(point)), tuning.relaxation, scope.coordinates)
        self._begin = Begin(stage, point, torch.zeros_like(point) if cold else None)
        barrier = PartialBarrier(tuning.min_arrivals, tuning.tau, [0] * self.workers)
        kind = DualMaster if tuning.master_dual else Master
        self.master = kind(scope.penalty, barrier, point, tuning.gamma / (self.workers * tuning.metric.rho))
