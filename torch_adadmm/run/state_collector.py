"""Collects a run's checkpoint state, for an observer that saves snapshots."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from torch_adadmm.run.checkpoint_state import CheckpointState, Folds, Proof, Underway
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.result import Snapshot

if TYPE_CHECKING:
    from torch import Tensor

log = logging.getLogger(__name__)


class StateCollector:
    """Its arrays over rows hold the present shards one after another, however an earlier attempt had split them."""

    def __init__(
        self, keys: Sequence[np.ndarray], own_folds: np.ndarray | None, earlier: CheckpointState | None, kinked: bool
    ) -> None:
        """Only a `kinked` loss has proofs and multipliers worth keeping: those of a smooth one follow from a point."""
        self.kinked, self._keys, self._sizes = kinked, np.concatenate(keys), [len(part) for part in keys]
        self.earlier = _reordered(earlier, self._keys) if earlier else CheckpointState(self._keys)
        self.own_folds = own_folds  # each row's, as the present workers would deal them
        self.folds: Folds | None = None
        self._proofs, self._underway = dict(self.earlier.proofs), self.earlier.underway

    def by_shard(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum(self._sizes)[:-1])

    def is_own_dealing(self, held_out_by: np.ndarray) -> bool:
        """Whether these folds are `own_folds`, but for swaps of equal rows."""
        assert self.own_folds is not None
        then, now = (folds[np.lexsort((folds, self._keys))] for folds in (held_out_by, self.own_folds))
        return np.array_equal(then, now)

    def joined(self, multipliers: Mapping[int, "Tensor"]) -> np.ndarray | None:
        """Those of all rows, once each shard has sent sound ones."""
        parts = [(multipliers.get(shard), size) for shard, size in enumerate(self._sizes) if size]
        sound = [part.cpu().numpy() for part, size in parts if part is not None and part.shape == (size,)]
        if len(sound) < len(parts) or not all(np.isfinite(part).all() for part in sound):
            return None
        return np.concatenate(sound).clip(0, 1)

    def note_proof(self, solve: int, objective: float, gap: float) -> None:
        if self.kinked and 0 < objective < np.inf and gap >= 0:
            self._proofs[solve] = Proof(objective, objective / (1 + gap))

    def note_underway(self, underway: Underway) -> None:
        """A resumed run passes through its finished solves first, which must not displace the unfinished one."""
        is_later = self._underway is None or underway.solve >= self._underway.solve
        if is_later and np.isfinite(underway.point).all() and 0 < underway.tuning < np.inf:
            self._underway = underway

    def take_underway(self, solve: int, size: int) -> Underway | None:
        """The earlier attempt's, once: an iteration that takes the solve over from another has newer things."""
        underway = self.earlier.underway
        if not (underway and underway.solve == solve and len(underway.point) == size):
            return None
        self.earlier = replace(self.earlier, underway=None)
        return underway

    def state(self) -> CheckpointState:
        return CheckpointState(self._keys, dict(self._proofs), self._underway, self.folds)


def _reordered(earlier: CheckpointState, keys: np.ndarray) -> CheckpointState:
    """Equal rows are paired off in turn, so each fold gets as many of them as it had."""
    then, now = np.argsort(earlier.keys, kind="stable"), np.argsort(keys, kind="stable")
    if not np.array_equal(earlier.keys[then], keys[now]):
        log.warning("The rows differ from those of the checkpoint, so only its points are used.")
        return CheckpointState(keys)
    source = np.empty_like(now)
    source[now] = then
    underway, folds = earlier.underway, earlier.folds
    if underway and underway.multipliers is not None:
        underway = replace(underway, multipliers=underway.multipliers[source])
    return CheckpointState(
        keys, earlier.proofs, underway, folds and replace(folds, held_out_by=folds.held_out_by[source])
    )


class CheckpointObserver(Observer):
    """An observer that saves snapshots. For any other, nothing about single rows leaves the workers."""

    collector: StateCollector | None = None  # the run opens it, if its problem has more to keep than points

    def keep(self, snapshot: Snapshot) -> None:
        """The state has grown between two solves."""


def collector_of(observer: Observer) -> StateCollector | None:
    return observer.collector if isinstance(observer, CheckpointObserver) else None
