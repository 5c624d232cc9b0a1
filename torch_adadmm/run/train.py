"""Trains a model, from a source of data to a result."""

import logging
from collections.abc import Callable, Sequence
from functools import partial

from torch_adadmm.data import Rows, Source, agree, check_source
from torch_adadmm.errors import InputError
from torch_adadmm.losses import LOSSES
from torch_adadmm.problems.column_shard import ColumnShard
from torch_adadmm.problems.feature_split import fit_feature_split
from torch_adadmm.problems.linear import fit_linear
from torch_adadmm.problems.shard import Shard
from torch_adadmm.problems.sparse_pca import fit_sparse_pca
from torch_adadmm.run.checks import check_settings
from torch_adadmm.run.cluster import Cluster
from torch_adadmm.run.launch import link_options
from torch_adadmm.run.node import Node
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.requests import Load, Read
from torch_adadmm.run.result import Fit, Result
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.solve import running
from torch_adadmm.transport import torchrun

log = logging.getLogger(__name__)


def check(source: Source, settings: Settings) -> None:
    """Refuses what cannot work, before any worker starts."""
    check_settings(settings)
    if settings.problem.split == "features" and source.one_file_each:
        raise InputError("With problem.split=features every worker needs every row. Take %d out of data.path.")
    if torchrun.current_rank() is None:  # under torchrun, the files may be on other machines
        check_source(source, settings.workers)


def train(source: Source, settings: Settings, observer: Observer, job: int = 0) -> Result:
    check(source, settings)
    host, fit = _kind(settings)
    hosts = [host(source, worker, settings) for worker in range(settings.workers)]
    with running(hosts, settings, observer, job) as cluster:
        summaries = cluster.ask(Read())
        schema = agree(summaries[:1] if settings.problem.split == "features" else summaries, source)
        if schema.classes and len(schema.classes) > 2:
            raise InputError(f"{source.name} holds {len(schema.classes)} classes, and the loss takes two.")
        log.info("%s", schema.description)
        observer.loaded(schema.fingerprint)
        cluster.load(Load(schema))
        return fit(cluster, settings).named(settings.problem.loss, schema.classes, schema.feature_names())


def train_on_rows(shards: Sequence[Rows], settings: Settings, observer: Observer | None = None) -> Result:
    """Trains on rows in memory, one shard a worker. A classifier's targets count its classes from 0.

    To split by features, give every worker all the rows.
    """
    check_settings(settings)
    host, fit = _kind(settings)
    hosts = [host(rows, worker, settings) for worker, rows in enumerate(shards)]
    with running(hosts, settings, observer or Observer()) as cluster:
        cluster.load(Load())
        return fit(cluster, settings).named(settings.problem.loss, None, [])


def work(source: Source, settings: Settings, job: int = 0) -> None:
    """What every rank but the first does under torchrun."""
    worker = (torchrun.current_rank() or 0) - 1
    host = _kind(settings)[0](source, worker, settings)
    torchrun.serve(partial(Node, host, worker, settings), link_options(settings), job)


def _kind(settings: Settings) -> tuple[type[Shard] | type[ColumnShard], Callable[[Cluster, Settings], Fit]]:
    if settings.problem.split == "features":
        return ColumnShard, fit_feature_split
    return Shard, fit_linear if LOSSES[settings.problem.loss].supervised else fit_sparse_pca
