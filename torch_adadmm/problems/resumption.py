"""Starts to collect a run's checkpoint state, and keeps the folds of a cross-validation in it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.losses import LOSSES
from torch_adadmm.objectives.moments import Moments
from torch_adadmm.problems.folds.dealing import Dealing
from torch_adadmm.run.checkpoint_state import Folds
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.requests import Measure
from torch_adadmm.run.result import Snapshot
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.snapshots import start_at
from torch_adadmm.run.state_collector import CheckpointObserver, StateCollector, collector_of

SAME_ALPHA = 1e-5  # the path's top is a sum over rows, whose rounding depends on the workers and the dtype


def measure(cluster: Cluster, settings: Settings, view: Measure) -> list[Moments]:
    """Each shard's moments. The first request also starts the collector, if the observer saves snapshots."""
    problem, observer = settings.problem, cluster.observer
    if not (isinstance(observer, CheckpointObserver) and observer.collector is None and has_checkpoint_state(settings)):
        return cluster.ask(view)
    parts, keys, folds = zip(*cluster.ask(replace(view, identify=True)), strict=True)
    dealt = None if any(part is None for part in folds) else torch.cat(folds).numpy()
    if problem.alpha != "cv" or dealt is not None:  # a caller who chose the folds may choose others next time
        earlier = cluster.resumed.state if cluster.resumed else None
        observer.collector = StateCollector(
            [part.numpy() for part in keys], dealt, earlier, not LOSSES[problem.loss].smooth
        )
    return list(parts)


def has_checkpoint_state(settings: Settings) -> bool:
    """Whether a checkpoint holds more than points: the finished folds, or the multipliers of a loss with a kink."""
    return settings.problem.alpha == "cv" or not LOSSES[settings.problem.loss].smooth


class FoldBook:
    """The folds that are finished. A resumed run deals the rows as its first attempt did, whatever its workers."""

    def __init__(
        self, cluster: Cluster, settings: Settings, alphas: np.ndarray, dealing: Dealing, is_kept: bool
    ) -> None:
        self._cluster, self._tol, self._collector = cluster, settings.admm.tol, collector_of(cluster.observer)
        self.dealt: tuple[Tensor, ...] = ()  # for `Measure`
        if not is_kept or self._collector is None or (own := self._collector.own_folds) is None:
            return
        count, earlier = dealing.folds, self._collector.earlier.folds
        if earlier and dealing.fixed:  # the data's folds hold, and losses from any others are void
            earlier = replace(earlier, held_out_by=own) if self._collector.is_own_dealing(earlier.held_out_by) else None
        folds = Folds(own, alphas, np.zeros((count, len(alphas))), np.full(count, np.inf))
        if earlier and len(earlier.losses) == count and len(earlier.alphas) <= len(alphas):
            same_path = np.allclose(earlier.alphas, alphas[: len(earlier.alphas)], SAME_ALPHA, 0)
            folds = (
                earlier
                if same_path and np.isfinite(earlier.gaps).any()
                else replace(folds, held_out_by=earlier.held_out_by)
            )
        if not np.array_equal(folds.held_out_by, own):
            self.dealt = tuple(map(torch.from_numpy, self._collector.by_shard(folds.held_out_by)))
        self._collector.folds = folds

    @property
    def known(self) -> int:
        """How many alphas the finished folds have tried, or 0 if there are none."""
        folds = self._collector.folds if self._collector else None
        return len(folds.alphas) if folds and np.isfinite(folds.gaps).any() else 0

    def shorten(self, alphas: int) -> None:
        """To the first stretch of the path. A later one resumes from its points alone."""
        if self._collector and (folds := self._collector.folds):
            self._collector.folds = replace(folds, alphas=folds.alphas[:alphas], losses=folds.losses[:, :alphas])

    def is_finished(self, fold: int) -> bool:
        """Whether its whole path has been solved to the present tolerance."""
        folds = self._collector.folds if self._collector else None
        return bool(folds and folds.gaps[fold] <= self._tol)

    def skip_to(self, solves: int) -> None:
        """A checkpoint knows a solve by its number, so a fold uses up those that absent classes save it, too."""
        self._cluster.solves = solves
        start_at(self._cluster, ())

    def finish(self, fold: int, losses: np.ndarray, gap: float) -> None:
        cluster, collector = self._cluster, self._collector
        if (
            not (collector and collector.folds and isinstance(cluster.observer, CheckpointObserver))
            or np.isnan([gap, *losses]).any()
        ):
            return
        # Copies, since another thread may be writing the last snapshot.
        collector.folds = replace(
            collector.folds, losses=collector.folds.losses.copy(), gaps=collector.folds.gaps.copy()
        )
        collector.folds.losses[fold], collector.folds.gaps[fold] = losses, gap
        cluster.observer.keep(Snapshot(cluster.iterations, tuple(cluster.points), collector.state()))
