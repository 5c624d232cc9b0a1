"""Solves one problem min Σ fᵢ + h on workers that hold their fᵢ."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial

import torch
from torch import Tensor

from torch_adadmm.admm.auditor import Auditor
from torch_adadmm.admm.coordinator import Coordinator
from torch_adadmm.run.cluster import Cluster
from torch_adadmm.run.cores import one_core
from torch_adadmm.run.launch import launch
from torch_adadmm.run.loop import Loop
from torch_adadmm.run.node import Host, Node
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.resolve import describe, resolve
from torch_adadmm.run.result import Report
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.task import Task

log = logging.getLogger(__name__)


@contextmanager
def running(hosts: Sequence[Host], settings: Settings, observer: Observer, job: int | None = None) -> Iterator[Cluster]:
    """Starts a worker for each host, and ends them all whatever happens."""
    factories = [partial(Node, host, worker, settings) for worker, host in enumerate(hosts)]
    quick = torch.inference_mode(not any(host.autograd for host in hosts))
    with one_core(), quick, closing(launch(factories, settings, job)) as transport:
        yield Cluster(transport, observer)


def solve(cluster: Cluster, task: Task, settings: Settings, notes: Mapping[str, float]) -> tuple[Report, Tensor]:
    """Returns the report and the best model. Iterations and times run on from earlier solves on this cluster."""
    return next(solve_path(cluster, [task], settings, notes))


def solve_path(
    cluster: Cluster, tasks: Iterable[Task], settings: Settings, notes: Mapping[str, float]
) -> Iterator[tuple[Report, Tensor]]:
    """For tasks that differ in their penalty alone. The workers keep their state from one to the next."""
    loop: Loop | None = None
    for task in tasks:
        saved = _saved_start(cluster, task)
        # After a limit there is no verdict, and going on ends at once, where a new start would cost a Hessian.
        if loop and loop.coordinator.verdict in ("converged", None) and not saved:
            report = loop.run_on(task)
        else:
            warm_starts = saved or ((loop.coordinator.best.point,) if loop else ())
            loop = Loop(cluster, _coordinator(cluster, task, settings, notes), task, settings.admm)
            report = loop.run(warm_starts)
        cluster.iterations, cluster.points = report.iterations, list(loop.snapshot().points)
        cluster.solves += 1
        yield report, loop.coordinator.best.model


def _saved_start(cluster: Cluster, task: Task) -> tuple[Tensor, ...]:
    if cluster.solves >= len(cluster.points) or cluster.points[cluster.solves].size != (
        task.readout.saved_size or len(task.start)
    ):
        return ()
    return (task.penalty.project(task.readout.from_saved(torch.from_numpy(cluster.points[cluster.solves].dense()))),)


def _coordinator(cluster: Cluster, task: Task, settings: Settings, notes: Mapping[str, float]) -> Coordinator:
    parameters = resolve(cluster, task, settings)
    if not cluster.solves:
        resolved = {**notes, **describe(parameters)}
        words = (f"{key}={value if isinstance(value, str) else format(value, 'g')}" for key, value in resolved.items())
        log.info("Resolved %s.", ", ".join(words))
        cluster.observer.started(resolved, cluster.reports)
    auditor = Auditor(task.certifier, cluster.workers)
    return Coordinator(task.scope, auditor, parameters, settings.admm.tol, cluster.iterations)
