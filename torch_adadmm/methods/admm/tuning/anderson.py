"""Anderson acceleration of ADMM, in the form of Douglas and Rachford.

The consensus z depends on each worker through sᵢ = Pᵢxᵢ + λᵢ alone, and a round maps those to new ones:

    xᵢ = argmin fᵢ(x) + (sᵢ − Pᵢz)·x + ½‖x − z‖²_Pᵢ        sᵢ⁺ = sᵢ + a·Pᵢ(xᵢ − z)

The next round starts from the mix of the latest results whose residuals xᵢ − z, mixed alike, are least. Each worker
keeps its own results, and sends the inner products of its residuals. The master keeps only their sums.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.methods.admm.master import Master
from torch_adadmm.methods.admm.messages import Consensus, Update
from torch_adadmm.methods.admm.worker import Worker
from torch_adadmm.methods.barrier import PartialBarrier
from torch_adadmm.penalties.base import Penalty

RELAXATION = 1.8  # a
MEMORY = 8  # rounds before the latest
REGULARISATION = 1e-3  # on the weights of those: the local solves are not exact, so large weights would mix noise
SAFEGUARD = 2.0  # a mix whose squared residual is this many times the last one is taken back


def _mixed(weights: tuple[float, ...], vectors: list[Tensor]) -> Tensor:
    work.charge(work.vectors(len(weights), len(vectors[0])))
    total = weights[0] * vectors[0]
    for weight, vector in zip(weights[1:], vectors[1:], strict=True):
        total.add_(vector, alpha=weight)
    return total


@dataclass
class AndersonWorker(Worker):
    """Its `dual` is sᵢ⁺ − Pᵢxᵢ, so that the master sums what it always does."""

    _results: list[Tensor] = field(default_factory=list)  # sᵢ⁺, oldest first
    _residuals: list[Tensor] = field(default_factory=list)

    def step(self, message: Consensus) -> Update:
        subproblem, consensus, metric = self.subproblem, message.point, self.subproblem.metric
        state = self._state(message.weights)
        local = subproblem.solve(state - metric.times(consensus), consensus, message.effort)
        residual = local - consensus
        pull = metric.times(residual)
        state.add_(pull, alpha=subproblem.stage.relaxation)
        self.dual = state - metric.times(local)
        update = subproblem.finish(self.dual)
        if update.metric is not None:  # the earlier rounds are those of another map
            self._results, self._residuals = [], []
            return update
        self._results.append(state)
        self._residuals.append(residual)
        work.charge(work.vectors(8 + len(self._residuals), len(local)))
        return replace(update, products=tuple(torch.stack([each @ pull for each in self._residuals]).tolist()))

    def _state(self, weights: tuple[float, ...]) -> Tensor:
        """A worker that has taken over from another lacks the rounds to mix. Any sᵢ is a sound start, so it goes on."""
        if not 0 < len(weights) <= len(self._results):
            self._results, self._residuals = [], []
            return self.subproblem.metric.times(self.subproblem.latest.answer) + self.dual
        state = _mixed(weights, self._results[-len(weights) :])
        kept = min(len(weights), MEMORY)
        self._results, self._residuals = self._results[-kept:], self._residuals[-kept:]
        return state


class AndersonMaster(Master):
    """It mixes only rounds that all workers took part in. Any other update is the paper's."""

    def __init__(self, penalty: Penalty, barrier: PartialBarrier, start: Tensor, damping: float) -> None:
        super().__init__(penalty, barrier, start, damping)
        self._products: dict[int, tuple[float, ...]] = {}
        self._sums: list[Tensor] = []  # Σsᵢ⁺, oldest first
        self._gram: np.ndarray = np.zeros((0, 0))  # of their residuals
        self._weights: tuple[float, ...] = ()

    def receive(self, worker: int, update: Update) -> None:
        super().receive(worker, update)
        self._products[worker] = update.products

    def pull(self) -> Tensor:
        total, products, self._products = super().pull(), list(self._products.values()), {}
        lengths = {len(each) for each in products}
        if len(products) < len(self.locals) or 0 in lengths:
            self._forget()
            return total
        if lengths != {len(self._sums) + 1}:
            self._forget()
        self._remember(total, np.sum([each[-len(self._sums) - 1 :] for each in products], 0))
        self._weights = self._safe_weights()
        mixed = _mixed(self._weights, self._sums[-len(self._weights) :])
        kept = min(len(self._weights), MEMORY)
        self._sums, self._gram = self._sums[-kept:], self._gram[-kept:, -kept:]
        return mixed

    def message_for(self, worker: int) -> Consensus:
        return Consensus(self.consensus, weights=self._weights)

    def change_penalty(self, penalty: Penalty) -> None:
        super().change_penalty(penalty)
        self._forget()

    def _forget(self) -> None:
        self._sums, self._gram, self._weights = [], np.zeros((0, 0)), ()

    def _remember(self, total: Tensor, products: np.ndarray) -> None:
        self._sums.append(total)
        self._gram = np.pad(self._gram, (0, 1))
        self._gram[-1], self._gram[:, -1] = products, products

    def _safe_weights(self) -> tuple[float, ...]:
        """They sum to 1. A plain step never raises the residual, so that is what follows a mix that has."""
        gram, sizes = self._gram, self._gram.diagonal()
        if len(sizes) == 1 or not (np.isfinite(gram).all() and (sizes > 0).all()):
            return (1.0,)
        if sizes[-1] > SAFEGUARD * sizes[-2]:
            was_mixed = np.count_nonzero(self._weights) > 1
            return (1.0, 0.0) if was_mixed else (1.0,)
        regularised = gram / sizes[-1] + REGULARISATION * np.diag([*sizes[:-1] / sizes[-1], 0.0])
        weights = np.linalg.solve(regularised, np.ones(len(sizes)))
        return tuple((weights / weights.sum()).tolist())
