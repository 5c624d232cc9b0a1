"""Solves one problem min Σ fᵢ + h on workers that hold their fᵢ."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from copy import copy
from dataclasses import replace

import torch
from torch import Tensor

from torch_adadmm.certificates.certificate import PlaneCertifier
from torch_adadmm.methods.admm.auditor import Auditor
from torch_adadmm.methods.admm.coordinator import Coordinator
from torch_adadmm.methods.admm.parameters import Parameters
from torch_adadmm.run.ascent_loop import AscentLoop
from torch_adadmm.run.launch import launch
from torch_adadmm.run.loop import Loop
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.master.placement import place
from torch_adadmm.run.newton_loop import NewtonLoop
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.progress import Solve
from torch_adadmm.run.resolve import announcement, describe, resolve
from torch_adadmm.run.result import Report
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.task import Task
from torch_adadmm.run.worker.cores import one_core
from torch_adadmm.run.worker.holder import worker_factory
from torch_adadmm.run.worker.node import Host
from torch_adadmm.transport.environment import current_rank
from torch_adadmm.transport.system import reuse_large_blocks

log = logging.getLogger(__name__)

ESCALATE_AFTER = 100  # certificates: several times what a run takes where the metric suits it


@contextmanager
def running(hosts: Sequence[Host], settings: Settings, observer: Observer, job: int | None = None) -> Iterator[Cluster]:
    """Starts a worker for each host, and ends them all whatever happens."""
    workers, replicated = range(len(hosts)), settings.replicas > 1
    on_ranks = job is not None and current_rank() is not None  # there, hosts hold no rows until they read them
    holders = place([0] * len(hosts), settings.replicas)
    shares: list[dict[int, Host]] = [dict(enumerate(hosts)) if on_ranks and replicated else {} for _ in workers]
    for shard, host in enumerate(hosts):
        for worker in holders[shard]:
            shares[worker][shard] = host
    factories = [worker_factory(shares[worker], worker, settings) for worker in workers]
    with as_master(hosts), closing(launch(factories, settings, job)) as transport:
        cluster = Cluster(transport, observer)
        if replicated:
            cluster.replicate(place(cluster.locate(), settings.replicas) if on_ranks else holders)
        yield cluster


@contextmanager
def as_master(hosts: Sequence[Host]) -> Iterator[None]:
    """Sets the calling thread up for a run, and puts back what it was set to."""
    reuse_large_blocks()
    with one_core(), torch.inference_mode(not any(host.autograd for host in hosts)):
        yield


def solve(cluster: Cluster, task: Task, settings: Settings, notes: Mapping[str, float]) -> tuple[Report, Tensor]:
    """Returns the report and the best model. Iterations and times run on from earlier solves on this cluster."""
    return next(solve_path(cluster, [task], settings, notes))


def solve_path(
    cluster: Cluster, tasks: Iterable[Task], settings: Settings, notes: Mapping[str, float]
) -> Iterator[tuple[Report, Tensor]]:
    """For tasks that differ in their penalty alone. The workers keep their state from one to the next."""
    loop: Solve | None = None
    for task in tasks:
        saved = _saved_start(cluster, task)
        # After a limit, going on ends at once, where a new start would cost a Hessian.
        if (
            loop
            and loop.ending in ("converged", "max_iter", "time_limit")
            and not saved
            and _suits(loop, task, settings)
        ):
            loop.run_on(task)
        else:
            warm_starts = saved or ((loop.best.point,) if loop else ())
            loop = _begin(cluster, task, settings, notes)
            loop.run(warm_starts)
        loop = _follow_up(loop, cluster, task, settings)
        report = loop.conclude()
        cluster.iterations, cluster.points = report.iterations, list(loop.snapshot().points)
        cluster.solves += 1
        yield report, loop.best.model


def _allows_single_steps(task: Task) -> bool:
    shape = task.shape
    return shape is not None and (shape.smooth or task.working_set is not None or len(task.start) <= shape.max_matrix)


def _takes_single_steps(task: Task, settings: Settings) -> bool:
    return settings.strategy.newton and _allows_single_steps(task)


def _ascends(task: Task) -> bool:
    return task.curvature.squares is not None and task.shape is not None


def _can_escalate(task: Task, settings: Settings) -> bool:
    return settings.strategy.fitted_metric and not settings.strategy.newton and _allows_single_steps(task)


def _lacks_bound(task: Task) -> bool:
    return task.shape is not None and task.shape.convex and task.penalty.convex and not task.certifier.has_gap


def _suits(loop: Solve, task: Task, settings: Settings) -> bool:
    if isinstance(loop, AscentLoop):
        return _ascends(task)
    if isinstance(loop, NewtonLoop):
        return _takes_single_steps(task, settings)
    return not _takes_single_steps(task, settings) and not _lacks_bound(task)


def _follow_up(loop: Solve, cluster: Cluster, task: Task, settings: Settings) -> Solve:
    """Hands a solve over to the other iteration, where that one can do what the first cannot."""
    start, other = (loop.best.point,), loop
    if loop.ending == "outgrown" and isinstance(loop, AscentLoop) and _takes_single_steps(task, settings):
        other = NewtonLoop(cluster, task, settings, loop.iteration)
    elif loop.ending == "outgrown":
        other = _admm(cluster, task, resolve(cluster, task, settings), settings, loop.iteration)
    elif isinstance(loop, Loop) and loop.ending in ("stalled", "diverged") and _can_escalate(task, settings):
        log.info("The run %s at iteration %d. It goes on with a line search.", loop.ending, loop.iteration)
        other = NewtonLoop(cluster, task, settings, loop.iteration, loop.max_delay)
    if other is not loop:
        task.certifier.forget()
        other.run(start)
    return other


def _bound_optimum(cluster: Cluster, task: Task, settings: Settings) -> None:
    """Free coordinates leave ADMM's planes without a lower bound, so Newton's method proves one on the side."""
    assert isinstance(task.certifier, PlaneCertifier)
    side = NewtonLoop(cluster, replace(task, certifier=copy(task.certifier)), settings, 0, aside=True)
    side.run(())
    if side.best.gap:  # a perfect fit has no relative gap, and the KKT residual serves
        task.certifier.adopt(side.certifier)


def _saved_start(cluster: Cluster, task: Task) -> tuple[Tensor, ...]:
    if cluster.solves >= len(cluster.points) or cluster.points[cluster.solves].size != (
        task.readout.saved_size or len(task.start)
    ):
        return ()
    return (task.penalty.project(task.readout.from_saved(torch.from_numpy(cluster.points[cluster.solves].dense()))),)


def _begin(cluster: Cluster, task: Task, settings: Settings, notes: Mapping[str, float]) -> Solve:
    parameters, newton = resolve(cluster, task, settings), _takes_single_steps(task, settings)
    iteration = "dual_ascent" if _ascends(task) else "single_steps" if newton else "local_solves"
    if not cluster.solves:
        resolved = {**notes, **describe(parameters, iteration)}
        log.info("%s", announcement(resolved))
        cluster.observer.started(resolved, cluster.reports)
    if _ascends(task):
        return AscentLoop(cluster, task, settings, cluster.iterations)
    if newton:
        return NewtonLoop(cluster, task, settings, cluster.iterations)
    if _allows_single_steps(task) and _lacks_bound(task):
        _bound_optimum(cluster, task, settings)
    if _can_escalate(task, settings):  # it goes back to caution only where nothing better is to be had
        budget = ESCALATE_AFTER if settings.admm.metric == "auto" else math.inf
        parameters = replace(parameters, strategy=replace(parameters.strategy, fallbacks=0, budget=budget))
    return _admm(cluster, task, parameters, settings, cluster.iterations)


def _admm(cluster: Cluster, task: Task, parameters: Parameters, settings: Settings, iteration: int) -> Loop:
    coordinator = Coordinator(
        task.scope, Auditor(task.certifier, cluster.workers), parameters, settings.admm.tol, iteration
    )
    return Loop(cluster, coordinator, task, settings.admm)
