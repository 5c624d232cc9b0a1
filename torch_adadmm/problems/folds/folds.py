"""A worker's part in making folds: which of its rows each fold trains on."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.data import Rows
from torch_adadmm.errors import InputError
from torch_adadmm.losses import LOSSES
from torch_adadmm.problems.folds.group_sizes import buckets, sizes_of
from torch_adadmm.run.requests import Deal, Measure, Sizes
from torch_adadmm.run.settings import Settings


class ShardFolds:
    """The caller's training sets count first, then a column of folds or groups. Otherwise it deals the rows itself."""

    def __init__(self, rows: Rows, worker: int, settings: Settings, device: torch.device) -> None:
        self._worker, self._settings, self._device = worker, settings, device
        self._target, self._training, self._groups, self._given = rows.target, rows.training, rows.groups, rows.folds
        self._deal: Deal | None = None

    def sizes(self) -> Sizes | None:
        if self._training is not None:
            return Sizes("split", np.arange(len(self._training)), (self._training == 0).sum(1))
        if self._given is None:
            return None if self._groups is None else sizes_of(self._groups, "group")
        if self._groups is not None:
            raise InputError("The rows have both a group and a fold, and either would decide the folds. Give only one.")
        return sizes_of(self._given, "fold")

    def follow(self, deal: Deal) -> None:
        self._deal = deal

    @cached_property
    def held_out_by(self) -> Tensor | None:
        """Each row's fold, on the host. None for the caller's training sets, which may overlap."""
        if self._training is not None:
            return None
        if self._given is not None:
            return torch.from_numpy(self._given.astype(np.int32))
        if self._groups is not None:
            assert self._deal is not None, "settle_folds must deal the groups first"
            numbers = buckets(self._groups) if self._deal.hashed else self._groups
            return torch.from_numpy(self._deal.folds[self._deal.numbers.searchsorted(numbers)])
        problem, seed = self._settings.problem, self._settings.seed
        stratified = LOSSES[problem.loss].classifies and self._target.ndim == 1
        training = deal_folds(self._target, problem.folds, stratified, seed, self._worker)
        return torch.from_numpy(training.argmin(0)).int()

    @cached_property
    def _on_device(self) -> Tensor:
        assert self.held_out_by is not None
        return self.held_out_by.to(self._device, torch.float64)

    def trained_on(self, view: Measure) -> Tensor:
        """How often the view's fold trains on each row."""
        return self._uses(view).clamp(min=0)

    def held_out(self, view: Measure) -> Tensor:
        return self._uses(view) == 0

    def _uses(self, view: Measure) -> Tensor:
        assert view.fold is not None
        if view.dealt:
            return (view.dealt[self._worker] != view.fold).to(self._device, torch.float64)
        if self._training is not None:
            return torch.tensor(self._training[view.fold], dtype=torch.float64, device=self._device)
        return (self._on_device != view.fold).double()


def deal_folds(target: np.ndarray, folds: int, stratified: bool, seed: int, worker: int) -> np.ndarray:
    """Which of a worker's rows each fold trains on. Rows are dealt out in turn, so each class is spread evenly."""
    order = np.random.default_rng([seed, worker]).permutation(len(target))
    if stratified:
        order = order[np.argsort(target[order], kind="stable")]
    held_out_by = np.empty(len(target), int)
    held_out_by[order] = (worker + np.arange(len(target))) % folds
    return held_out_by != np.arange(folds)[:, None]
