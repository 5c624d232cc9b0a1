"""The loop of every cross-validation: it solves each fold's paths, and has them scored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from torch_adadmm.problems.linear.supervised import Supervised
from torch_adadmm.run.groups.process_group import WorkerGroup
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.requests import Measure
from torch_adadmm.run.result import PathPoint
from torch_adadmm.run.settings import Settings


@dataclass(frozen=True)
class Grid:
    """A problem, and the alphas at which each fold solves it."""

    settings: Settings
    alphas: np.ndarray  # (folds, alphas), each row descending

    @classmethod
    def shared(cls, settings: Settings, alphas: np.ndarray, folds: int) -> "Grid":
        return cls(settings, np.broadcast_to(alphas, (folds, *alphas.shape)))


@dataclass(frozen=True)
class FoldPath:
    """A fold's models along one grid."""

    fold: int
    view: Measure  # how the workers saw its rows
    absent: tuple[int, ...]  # the classes that it did not train on
    points: Sequence[PathPoint]
    is_constant: bool = False  # it trains on a target that has one value, which no alpha fits any better


@dataclass(frozen=True)
class Validation:
    scores: np.ndarray  # (folds, grids, alphas), and a last axis if the alphas have one for the targets
    paths: list[FoldPath]  # by fold and then by grid


Solve = Callable[[Grid, int], FoldPath]


def cross_validate(grids: Sequence[Grid], solve: Solve, score: Callable[[FoldPath], np.ndarray]) -> Validation:
    """Every rank of a script calls it, and so calls `score`, while the workers still see the rows as the path did."""
    folds, *shape = grids[0].alphas.shape
    scores, paths = np.empty((folds, len(grids), *shape)), []
    for fold in range(folds):
        for number, grid in enumerate(grids):
            paths.append(solve(grid, fold))
            scores[fold, number] = score(paths[-1])
    return Validation(scores, paths)


def on_workers(workers: WorkerGroup, classes: Sequence[object]) -> Solve:
    return lambda grid, fold: FoldPath(fold, *workers.lead(partial(_solve, grid, classes, fold)))


def _solve(
    grid: Grid, classes: Sequence[object], fold: int, cluster: Cluster
) -> tuple[Measure, tuple[int, ...], list[PathPoint]]:
    """A FoldPath does not travel between ranks, but its fields do."""
    part = Supervised(cluster, grid.settings, classes, fold, path=True)
    points = part.path(grid.alphas[fold].tolist())
    return part.view, part.absent, points
