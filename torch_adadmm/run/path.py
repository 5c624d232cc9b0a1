"""Solves the alphas of a small problem's path together. Any that this leaves unproved get a solve of their own."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from torch import Tensor

from torch_adadmm.certificates.certificate import PlaneCertifier
from torch_adadmm.methods.newton.batch import Batch, suits_batch
from torch_adadmm.methods.task import Task
from torch_adadmm.run.endings import certified
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.result import Report, SparsePoint
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.snapshots import saved_start
from torch_adadmm.run.solve import solve, solve_path
from torch_adadmm.run.state_collector import collector_of

FEWEST, MOST = 5, 300  # alphas in a batch. A worker holds predictions for them all.


def solve_alphas(
    cluster: Cluster, task_at: Callable[[float], Task], alphas: Sequence[float], settings: Settings
) -> Iterator[tuple[Report, Tensor]]:
    """The penalty is alpha times a fixed one."""
    notes, is_new = {"alpha": alphas[0]}, cluster.solves + 1 >= len(cluster.points)  # but for the first
    wanted = len(alphas) >= FEWEST and min(alphas) > 0 and is_new
    if not (wanted and _suits(cluster, unit := task_at(1.0), settings)):
        yield from solve_path(cluster, map(task_at, alphas), settings, notes)
        return
    report, start = solve(cluster, task_at(alphas[0]), settings, notes)  # the observer sees the first and the last
    yield report, start
    for first in range(1, len(alphas), MOST):
        rest = alphas[first : first + MOST]
        batch = _run(cluster, unit, rest, start, settings)
        yield from _conclude(cluster, batch, task_at, unit, rest, report, settings)
        start = batch.at.points[-1]


def _conclude(
    cluster: Cluster,
    batch: Batch,
    task_at: Callable[[float], Task],
    unit: Task,
    rest: Sequence[float],
    report: Report,
    settings: Settings,
) -> Iterator[tuple[Report, Tensor]]:
    """`report` is that of the path's first alpha."""
    tol, notes = settings.admm.tol, {"alpha": rest[0]}
    cluster.points += map(SparsePoint.of, unit.readout.to_saved(batch.at.points).numpy())
    nonzeros = batch.at.points[:, : unit.readout.coefficients].count_nonzero(1).tolist()
    proved, objectives = replace(report, status="converged"), batch.objectives.tolist()
    for is_proved, group in groupby(range(len(rest)), lambda k: batch.gaps[k] <= tol and k + 1 < len(rest)):
        if not is_proved:
            yield from solve_path(cluster, (task_at(rest[k]) for k in group), settings, notes)
            continue
        for k in group:
            if collector := collector_of(cluster.observer):
                collector.note_proof(cluster.solves, objectives[k], float(batch.gaps[k]))
            cluster.solves, gap = cluster.solves + 1, float(batch.gaps[k])
            proved = replace(proved, objective=objectives[k], gap=gap, nonzeros=nonzeros[k])
            yield replace(proved, message=certified(gap), iterations=cluster.iterations), batch.at.points[k]


def recall_alphas(
    cluster: Cluster, task_at: Callable[[float], Task], alphas: Sequence[float], settings: Settings
) -> Iterator[tuple[Report, Tensor]]:
    """The same, of a path that an earlier attempt has finished. Its reports have no figures of their own."""
    for alpha in alphas:
        if not (saved := saved_start(cluster, task := task_at(alpha))):
            yield solve(cluster, task, settings, {"alpha": alpha})
            continue
        cluster.solves += 1
        figures = math.nan, settings.admm.tol, task.certifier.measure, 0, cluster.iterations
        yield (
            Report("converged", "It is taken from the checkpoint.", *figures, max_delay=0, **cluster.costs()),
            saved[0],
        )


def _suits(cluster: Cluster, task: Task, settings: Settings) -> bool:
    if not (settings.strategy.newton and task.shape and task.certifier.has_gap):
        return False
    rows = max(report.rows for report in cluster.reports)
    return task.penalty.structure == "weighted_l1" and suits_batch(rows, len(task.start))


def _run(cluster: Cluster, unit: Task, alphas: Sequence[float], start: Tensor, settings: Settings) -> Batch:
    assert unit.shape is not None and isinstance(unit.certifier, PlaneCertifier)

    def may_go_on() -> bool:
        if cluster.has_reached(settings.admm):
            return False
        cluster.iterations += 1
        return True

    batch = Batch(cluster, unit.certifier, alphas, start, unit.curvature.typical)
    batch.run(settings.admm.tol, unit.shape, may_go_on)
    return batch
