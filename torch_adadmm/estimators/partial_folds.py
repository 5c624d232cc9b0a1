"""Folds that use only some of the rows, as those of a time series do.

A worker scores a fold on every row that the fold does not train on, so the rows that it leaves unused need a mark.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_adadmm.data import Rows
from torch_adadmm.errors import InputError
from torch_adadmm.problems.shard import Shard
from torch_adadmm.run.requests import Measure
from torch_adadmm.run.settings import Settings

UNUSED = -1  # in Rows.training


def with_unused(training: np.ndarray, held_out: Sequence[np.ndarray]) -> np.ndarray:
    if len(held_out) < 2:
        raise InputError("The splitter in folds gives one split, and cross-validation needs two. Ask it for more.")
    uses = training + [np.bincount(test, minlength=training.shape[1]) for test in held_out]
    if (repeats := (uses > 1).any(1)).any():
        raise InputError(f"Fold {repeats.argmax()} uses a row twice. Train on it or hold it out, at most once.")
    return np.where(uses > 0, training, UNUSED)


def has_unused(rows: Rows) -> bool:
    return rows.training is not None and bool((rows.training == UNUSED).any())


class PartialShard(Shard):
    def __init__(self, rows: Rows, worker: int, settings: Settings) -> None:
        assert rows.training is not None
        self._used = rows.training != UNUSED
        super().__init__(replace(rows, training=rows.training.clip(0)), worker, settings)

    def _adopt(self, view: Measure) -> None:
        super()._adopt(view)
        if view.fold is not None:
            self._held_out = self._held_out * self._held_out.new_tensor(self._used[view.fold])
