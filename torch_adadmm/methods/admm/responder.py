from collections.abc import Callable
from dataclasses import replace
from typing import cast

from torch import Tensor

from torch_adadmm.curvature.metrics import Metric
from torch_adadmm.local_solvers.base import LocalSolver
from torch_adadmm.methods.admm.algorithm_4 import DualWorker
from torch_adadmm.methods.admm.messages import Begin, Carry, Check, Consensus, Stage, Update
from torch_adadmm.methods.admm.subproblem import Subproblem
from torch_adadmm.methods.admm.tuning.anderson import AndersonWorker
from torch_adadmm.methods.admm.tuning.relaxation import RelaxedWorker
from torch_adadmm.methods.admm.worker import Worker
from torch_adadmm.objectives.base import LocalObjective
from torch_adadmm.objectives.rows import Costs, RowObjective

KEPT_EVERY = 4  # rounds between two copies of the multipliers for a checkpoint


def _worker_kind(stage: Stage) -> type[Worker]:
    if stage.master_dual:
        return DualWorker
    if stage.accelerated:
        return AndersonWorker
    return Worker if stage.relaxation == 1 else RelaxedWorker


def _costs(objective: RowObjective) -> Costs:
    """On the working set, but for a pass, since each round's certificate covers all columns."""
    return replace(objective.costs(), evaluation=objective.twin().costs().evaluation)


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
        if begin.slope is not None:
            dual = dual.add(begin.slope.to(objective.device), alpha=cast(RowObjective, objective).costs().weight)
        self._worker, self._rounds = _worker_kind(stage)(subproblem, dual), 0
        self._first_effort = begin.effort

    def opening(self) -> Update:
        subproblem = self._worker.subproblem
        if self._stage.accelerated:
            update = self._worker.step(Consensus(subproblem.latest.point, effort=self._first_effort))
        else:
            update = subproblem.update(self._worker.dual)
        costs = _costs(cast(RowObjective, self._objective)) if self._stage.costed else None
        return replace(update, metric=subproblem.metric, costs=costs)

    def answer(self, message: Consensus | Check) -> Update:
        point = message.point.to(self._objective.device)
        check = point if isinstance(message, Check) or message.check is message.point else self._here(message.check)
        is_rough = isinstance(message, Consensus) and message.rough
        find = self._objective.rough_evidence if is_rough else self._worker.subproblem.solver.evidence
        evidence = None if check is None else find(check)
        if isinstance(message, Check):
            update = self._worker.subproblem.update(None)
        else:
            update = self._worker.step(replace(message, point=point, dual=self._here(message.dual)))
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
