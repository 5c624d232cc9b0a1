"""Puts what a solve has reached into a snapshot, and hands that of an earlier attempt back to it."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.certificates.certificate import PlaneCertifier
from torch_adadmm.methods.base import Method, Position
from torch_adadmm.methods.task import Task
from torch_adadmm.objectives.base import Evidence, Plane
from torch_adadmm.run.checkpoint_state import Underway
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.requests import Recall
from torch_adadmm.run.result import Snapshot, SparsePoint
from torch_adadmm.run.state_collector import StateCollector, collector_of

SAME_OBJECTIVE = 1e-9  # relative. More than rounding means another problem, as with another dtype.


def _kinked_collector(cluster: Cluster) -> StateCollector | None:
    """If a solve has more to keep than its point."""
    collector = collector_of(cluster.observer)
    return collector if collector and collector.kinked else None


def take_snapshot(cluster: Cluster, task: Task, method: Method) -> Snapshot:
    points, place, best, to_saved = cluster.points, cluster.solves, task.certifier.best, task.readout.to_saved
    assert best is not None
    if collector := _kinked_collector(cluster):
        collector.note_proof(place, best.objective, best.gap if task.certifier.has_gap else math.inf)
        if position := method.position():
            multipliers = None if position.multipliers is None else collector.joined(position.multipliers)
            if multipliers is not None or position.multipliers is None:
                point = to_saved(position.point).numpy().copy()
                collector.note_underway(Underway(place, method.name, position.tuning, point, multipliers))
    collector, saved = collector_of(cluster.observer), SparsePoint.of(to_saved(best.model).numpy())
    state = collector.state() if collector else None
    return Snapshot(method.iteration, (*points[:place], saved, *points[place + 1 :]), state)


def recall_position(cluster: Cluster, task: Task, method: str) -> Position | None:
    """Hands the workers this solve's earlier multipliers. Returns where it had got to, if that was by this method."""
    collector = _kinked_collector(cluster)
    underway = collector.take_underway(cluster.solves, len(task.start)) if collector else None
    if not (collector and underway):
        return None
    if underway.multipliers is not None:
        parts = tuple(map(torch.from_numpy, collector.by_shard(underway.multipliers)))
        cluster.ask(Recall(parts, underway.tuning if underway.iteration == "local_solves" else 1.0))
    point = task.penalty.project(task.readout.from_saved(torch.tensor(underway.point)))
    return Position(point, underway.tuning) if underway.iteration == method else None


def recall_bound(cluster: Cluster, task: Task, point: Tensor, evidence: Sequence[Evidence]) -> None:
    """An earlier attempt's lower bound holds if the problem is the same, which its point's objective confirms."""
    certifier, collector = task.certifier, _kinked_collector(cluster)
    proof = collector.earlier.proofs.get(cluster.solves) if collector else None
    if proof and isinstance(certifier, PlaneCertifier) and certifier.best is None:
        objective = sum(cast(Plane, plane).value for plane in evidence) + certifier.penalty.value(point)
        if math.isclose(objective, proof.objective, rel_tol=SAME_OBJECTIVE):
            certifier.offer(point, objective, proof.bound - abs(objective - proof.objective))
            certifier.forget()


def start_at(cluster: Cluster, points: Sequence[np.ndarray]) -> None:
    """For the next solves, in the saved form. What an earlier attempt has left for them comes first."""
    cluster.points += [SparsePoint.of(np.zeros(0))] * (cluster.solves - len(cluster.points))
    cluster.points += map(SparsePoint.of, points[len(cluster.points) - cluster.solves :])


def saved_start(cluster: Cluster, task: Task) -> tuple[Tensor, ...]:
    """The point that an earlier attempt left for this solve, if there is one of the right size."""
    size = task.readout.saved_size or len(task.start)
    if cluster.solves >= len(cluster.points) or cluster.points[cluster.solves].size != size:
        return ()
    return (task.penalty.project(task.readout.from_saved(torch.from_numpy(cluster.points[cluster.solves].dense()))),)
