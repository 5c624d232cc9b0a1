"""Trains a linear model, from a source of data to a result."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial

from torch_adadmm.admm.coordinator import Coordinator
from torch_adadmm.data import Rows, Source, agree, check_source
from torch_adadmm.errors import InputError
from torch_adadmm.losses import LOSSES
from torch_adadmm.run.cluster import Cluster
from torch_adadmm.run.cores import one_core
from torch_adadmm.run.launch import launch, link_options
from torch_adadmm.run.loop import Loop
from torch_adadmm.run.node import Host, Node
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.problem import LinearProblem
from torch_adadmm.run.requests import Load, Read
from torch_adadmm.run.resolve import describe, resolve
from torch_adadmm.run.result import Model, Result
from torch_adadmm.run.settings import Settings, check_choice
from torch_adadmm.run.shard import Shard
from torch_adadmm.transport import torchrun
from torch_adadmm.transport.devices import check_devices

log = logging.getLogger(__name__)


def check(source: Source | None, settings: Settings) -> None:
    """Refuses what cannot work, before any worker starts."""
    check_choice("problem.loss", settings.problem.loss, *LOSSES)
    if settings.solver.name == "closed_form" and not LOSSES[settings.problem.loss].quadratic:
        raise InputError(
            f"solver=closed_form needs a quadratic loss, and the {settings.problem.loss} loss is not. Use solver=lbfgs."
        )
    check_devices(settings.device, settings.workers, settings.backend)
    if source is not None and torchrun.current_rank() is None:  # under torchrun, the files may be on other machines
        check_source(source, settings.workers)


def train(source: Source, settings: Settings, observer: Observer, job: int = 0) -> Result:
    check(source, settings)
    hosts = [Shard(source, worker, settings) for worker in range(settings.workers)]
    with running(hosts, settings, observer, job) as cluster:
        schema = agree(cluster.ask(Read()), source)
        if schema.classes and len(schema.classes) > 2:
            raise InputError(f"{source.name} holds {len(schema.classes)} classes, and the loss takes two.")
        log.info("%s", schema.description)
        observer.loaded(schema.fingerprint)
        cluster.load(Load(schema))
        return _fit(cluster, settings, schema.classes, schema.feature_names())


def train_on_rows(shards: Sequence[Rows], settings: Settings, observer: Observer | None = None) -> Result:
    """Trains on rows in memory, one shard a worker. A classifier's targets are 0 and 1."""
    check(None, settings)
    hosts = [Shard(rows, worker, settings) for worker, rows in enumerate(shards)]
    with running(hosts, settings, observer or Observer()) as cluster:
        cluster.load(Load())
        return _fit(cluster, settings, None, [])


def work(source: Source, settings: Settings, job: int = 0) -> None:
    """What every rank but the first does under torchrun."""
    worker = (torchrun.current_rank() or 0) - 1
    torchrun.serve(partial(Node, Shard(source, worker, settings), worker, settings), link_options(settings), job)


@contextmanager
def running(hosts: Sequence[Host], settings: Settings, observer: Observer, job: int | None = None) -> Iterator[Cluster]:
    factories = [partial(Node, host, worker, settings) for worker, host in enumerate(hosts)]
    with one_core(), closing(launch(factories, settings, job)) as transport:
        yield Cluster(transport, observer)


def _fit(
    cluster: Cluster, settings: Settings, classes: tuple[float, ...] | tuple[str, ...] | None, names: list[str]
) -> Result:
    started = cluster.now()
    problem = LinearProblem(cluster, settings)
    tuning = resolve(settings.admm, cluster.workers, problem.typical)
    resolved = {"alpha": problem.alpha, **describe(tuning)}
    log.info(
        "Resolved %s.",
        ", ".join(
            f"{key}={value if isinstance(value, str) else format(value, 'g')}" for key, value in resolved.items()
        ),
    )
    cluster.observer.started(resolved, cluster.reports)

    penalty = problem.penalty(problem.alpha)
    coordinator = Coordinator(penalty, problem.certifier(penalty), tuning, cluster.workers, settings.admm.tol)
    opening = coordinator.start(problem.start, problem.start_plane)
    report = Loop(cluster, coordinator, settings.admm, started, problem.width).run(opening)
    model = Model(*problem.coefficients(coordinator.best.point), classes, names, settings.problem.loss)
    return Result(report, problem.alpha, model)
