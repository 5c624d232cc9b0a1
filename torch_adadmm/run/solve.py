"""Solves one problem min Σ fᵢ + h on workers that hold their fᵢ."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager

import torch
from torch import Tensor

from torch_adadmm.methods.base import Method, Monitor
from torch_adadmm.methods.task import Task
from torch_adadmm.run.choice import first_driver, may_go_on, next_driver
from torch_adadmm.run.driver import Driver
from torch_adadmm.run.launch import launch
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.master.placement import place
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.resolve import announcement, describe_synchronous
from torch_adadmm.run.result import Report
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.snapshots import saved_start, start_at
from torch_adadmm.run.torch_state import plain_torch
from torch_adadmm.run.worker.cores import one_core
from torch_adadmm.run.worker.holder import worker_factory
from torch_adadmm.run.worker.node import Host
from torch_adadmm.transport.environment import current_rank
from torch_adadmm.transport.system import reuse_large_blocks

log = logging.getLogger(__name__)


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
    with plain_torch(), one_core(), torch.inference_mode(not any(host.autograd for host in hosts)):
        yield


def solve(cluster: Cluster, task: Task, settings: Settings, notes: Mapping[str, float]) -> tuple[Report, Tensor]:
    """Returns the report and the best model. Iterations and times run on from earlier solves on this cluster."""
    return next(solve_path(cluster, [task], settings, notes))


def solve_path(
    cluster: Cluster, tasks: Iterable[Task], settings: Settings, notes: Mapping[str, float]
) -> Iterator[tuple[Report, Tensor]]:
    """For tasks that differ in their penalty alone. The workers keep their state from one to the next."""
    driver: Driver | None = None
    for task in tasks:
        saved = saved_start(cluster, task)
        # After a limit, going on ends at once, where a new start would cost a Hessian.
        sound = driver and driver.ending in ("converged", "max_iter", "time_limit")
        if driver and sound and not saved and may_go_on(driver, task, settings):
            driver.run_on(task)
        else:
            warm_starts = saved or ((driver.best.point,) if driver else ())
            driver = first_driver(cluster, task, settings, notes)
            driver.run(warm_starts)
        if other := next_driver(driver, cluster, task, settings):
            start, driver = driver.best.point, other
            task.certifier.forget()
            driver.run((start,))
        report = driver.conclude()
        cluster.iterations, cluster.points = report.iterations, list(driver.snapshot().points)
        cluster.solves += 1
        yield report, driver.best.model


def solve_stack(
    cluster: Cluster, task: Task, settings: Settings, earlier: Driver | Callable[[Monitor], Method], alpha: float
) -> tuple[Driver, Report]:
    """Of many targets. It goes on from an earlier solve of theirs, or else makes its method."""
    if not cluster.solves:
        resolved = {"alpha": alpha, **describe_synchronous("single_steps", cluster.workers)}
        log.info("%s", announcement(resolved))
        cluster.observer.started(resolved, cluster.reports)
    if isinstance(driver := earlier, Driver):
        driver.run_on(task)
    else:
        driver = Driver(cluster, task, settings.admm, driver)
        driver.run_from(())
    report = driver.conclude()
    cluster.iterations, cluster.solves = report.iterations, cluster.solves + 1
    start_at(cluster, ())
    return driver, report
