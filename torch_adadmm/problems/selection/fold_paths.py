"""The loop of every cross-validation: it solves each fold's paths, and has them scored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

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
        return cls(settings, np.tile(alphas, (folds, 1)))


@dataclass(frozen=True)
class FoldPath:
    """A fold's models along one grid."""

    fold: int
    view: Measure  # how the workers saw its rows
    absent: tuple[int, ...]  # the classes that it did not train on
    points: Sequence[PathPoint]


@dataclass(frozen=True)
class Validation:
    scores: np.ndarray  # (folds, grids, alphas)
    paths: list[FoldPath]  # by fold and then by grid. A fold that was recalled has none.


class Checkpoints:
    """Lets a run go on from the folds that an earlier attempt finished. This one keeps nothing."""

    dealt: tuple[Tensor, ...] = ()  # for `Measure`

    def recall(self, fold: int) -> np.ndarray | None:
        """The fold's scores, if it need not be solved."""
        return None

    def record(self, path: FoldPath, scores: np.ndarray) -> None:
        """Called as soon as a path is scored."""


def cross_validate(
    workers: WorkerGroup,
    classes: Sequence[object],
    grids: Sequence[Grid],
    score: Callable[[FoldPath], np.ndarray],
    checkpoints: Checkpoints | None = None,
) -> Validation:
    """Every rank of a script calls it, and so calls `score`, while the workers still see the rows as the path did."""
    checkpoints = checkpoints or Checkpoints()
    folds, length = grids[0].alphas.shape
    scores, paths = np.empty((folds, len(grids), length)), []
    for fold in range(folds):
        if (known := checkpoints.recall(fold)) is not None:
            scores[fold] = known
            continue
        for number, grid in enumerate(grids):
            path = FoldPath(fold, *workers.lead(partial(_solve, grid, classes, fold, checkpoints.dealt)))
            scores[fold, number] = score(path)
            checkpoints.record(path, scores[fold, number])
            paths.append(path)
    return Validation(scores, paths)


def _solve(
    grid: Grid, classes: Sequence[object], fold: int, dealt: tuple[Tensor, ...], cluster: Cluster
) -> tuple[Measure, tuple[int, ...], list[PathPoint]]:
    """A FoldPath does not travel between ranks, but its fields do."""
    part = Supervised(cluster, grid.settings, classes, fold, path=True, dealt=dealt)
    points = part.path(grid.alphas[fold].tolist())
    return part.view, part.absent, points
