from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torch_adadmm.curvature.metrics import Metric
from torch_adadmm.local_solvers.base import LocalSolver
from torch_adadmm.methods.admm.algorithm_4 import DualWorker
from torch_adadmm.methods.admm.messages import Begin, Carry, Check, Consensus, Update
from torch_adadmm.methods.admm.subproblem import Subproblem
from torch_adadmm.methods.admm.tuning.relaxation import RelaxedWorker
from torch_adadmm.methods.admm.worker import Worker
from torch_adadmm.objectives.base import LocalObjective

KEPT_EVERY = 4  # rounds between two copies of the multipliers for a checkpoint


class Responder:
    """The coordinator's counterpart during one stage: it sets a worker up, and adds evidence for the certificate."""

    def __init__(
        self,
        objective: LocalObjective,
        solver: Callable[[LocalObjective], LocalSolver],
        begin: Begin,
        metric: Metric | None = None,
    ) -> None:
        """With a `metric`, it takes over from another holder of the rows."""
        self._objective, self._stage = objective, (stage := begin.stage)
        self._carried = metric = metric and metric.copied(objective.device)
        objective.restrict(self._here(stage.coordinates))
        subproblem = Subproblem(stage, stage.metric.solver(objective, solver), begin.local.to(objective.device), metric)
        dual = -subproblem.latest.gradient if begin.dual is None else begin.dual.to(objective.device)
        kind = DualWorker if stage.master_dual else Worker if stage.relaxation == 1 else RelaxedWorker
        self._worker, self._rounds = kind(subproblem, dual), 0

    def opening(self) -> Update:
        subproblem = self._worker.subproblem
        return subproblem.update(self._worker.dual, subproblem.metric)

    def answer(self, message: Consensus | Check) -> Update:
        point = message.point.to(self._objective.device)
        check = point if isinstance(message, Check) else self._here(message.check)
        evidence = None if check is None else self._worker.subproblem.solver.evidence(check)
        if isinstance(message, Check):
            update = self._worker.subproblem.update(None)
        else:
            update = self._worker.step(Consensus(point, None, self._here(message.dual), self._here(message.stiffness)))
        self._rounds += 1
        keeps = self._objective.keeping and self._rounds % KEPT_EVERY == 0
        return replace(update, evidence=evidence, kept=self._worker.subproblem.solver.multipliers() if keeps else None)

    def carry(self) -> Carry:
        subproblem = self._worker.subproblem
        metric, known, self._carried = subproblem.metric, self._carried, subproblem.metric
        begin = Begin(self._stage, subproblem.latest.answer.clone(), self._worker.dual.clone())
        return Carry(begin, None if metric is known else metric.copied(self._objective.device))

    def _here(self, tensor: Tensor | None) -> Tensor | None:
        return None if tensor is None else tensor.to(self._objective.device)
