"""Trains a model, from a source of data to a result."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from torch_adadmm.data import (
    CellCounts,
    Doubt,
    PartSummary,
    Profile,
    Rows,
    Schema,
    Source,
    check_source,
    find_profile,
    infer_schema,
)
from torch_adadmm.data.labels import Classes
from torch_adadmm.data.reading.held_out import joined, read_held_out
from torch_adadmm.data.source import user_path
from torch_adadmm.errors import InputError
from torch_adadmm.losses import LOSSES, make_loss
from torch_adadmm.problems.linear.feature_split import fit_feature_split
from torch_adadmm.problems.linear.supervised import saved_form
from torch_adadmm.problems.selection.choice import fit_supervised
from torch_adadmm.problems.shards.column_shard import ColumnShard
from torch_adadmm.problems.shards.shard import Shard, with_loss
from torch_adadmm.problems.sparse_pca import fit_sparse_pca
from torch_adadmm.run.checks import check_settings
from torch_adadmm.run.launch import link_options
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.requests import Load, Read, Tabulate
from torch_adadmm.run.result import Fit, Result
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.snapshots import start_at
from torch_adadmm.run.solve import running
from torch_adadmm.run.worker.holder import worker_factory
from torch_adadmm.transport.devices import for_data
from torch_adadmm.transport.distributed import torchrun
from torch_adadmm.transport.environment import current_rank

log = logging.getLogger(__name__)

FOR_PROPORTIONS = {"logistic": "binomial"}  # the loss that a classifier's becomes if its target holds proportions


def check(source: Source, settings: Settings) -> None:
    """Refuses what cannot work, before any worker starts."""
    check_settings(_placed(source, settings))
    if settings.problem.split == "features" and source.one_file_each:
        raise InputError("With problem.split=features every worker needs every row. Take %d out of data.path.")
    if source.validation_path and settings.problem.alpha != "cv":
        raise InputError(
            "data.validation_path chooses alpha, so it needs problem.alpha=cv. To score, use data.test_path."
        )
    for role in source.roles:
        if role.shifts and not LOSSES[settings.problem.loss].supervised:
            raise InputError(f"Sparse PCA predicts no target, so there is nothing to shift. Remove {role.key}.")
    if current_rank() is None:  # under torchrun, the files may be on other machines
        check_source(source, settings.workers)


def _placed(source: Source, settings: Settings) -> Settings:
    """Under torchrun the files may be on other machines, so their size is not known."""
    if current_rank() is not None:
        return settings
    return replace(settings, device=for_data(settings.device, source.about_entries(), settings.backend))


def train(source: Source, settings: Settings, observer: Observer, job: int = 0) -> Result:
    check(source, settings)
    settings = _placed(source, settings)
    host, fit = _kind(settings)
    hosts = [host(source, worker, settings) for worker in range(settings.workers)]
    with running(hosts, settings, observer, job) as cluster:
        schema = infer_schema(
            _as_needed(source, settings), partial(_read, cluster, settings), partial(_count_cells, cluster)
        )
        log.info("%s", schema.description)
        if schema.proportions:
            settings = as_fitted(settings, schema)
            log.info("The target holds proportions, so the loss is %s, which predicts them.", settings.problem.loss)
            check_settings(settings)
        _check_shifts(schema, settings)
        if schema.targets and settings.problem.split == "features":
            raise InputError("problem.split=features takes one target. Use problem.split=rows.")
        validation, fingerprint = _validation(source, schema)
        observer.read(schema)
        start = observer.start()
        observer.loaded(schema.fingerprint + fingerprint)
        cluster.load(Load(schema))
        if start:
            start_at(cluster, _points(*start, schema, settings))
        if schema.targets or validation:
            found = fit_supervised(cluster, settings, schema.classes or (), schema.targets, validation)
        else:
            found = fit(cluster, settings, schema.classes or ())
        return _named(found, settings, schema.classes, schema.feature_names(), schema.targets)


def _validation(source: Source, schema: Schema) -> tuple[Rows | None, str]:
    """Its rows and their fingerprint."""
    if source.validation_path is None:
        return None, ""
    targets = None if source.validation_target_path is None else user_path(source.validation_target_path)
    blocks, fingerprint = read_held_out(user_path(source.validation_path), targets, schema, "validation")
    return joined(blocks), f"-{fingerprint}"


def _points(coef: np.ndarray, intercept: np.ndarray, schema: Schema, settings: Settings) -> list[np.ndarray]:
    loss = LOSSES[settings.problem.loss]
    softmax, has_intercept = loss.softmax and not schema.targets, settings.problem.fit_intercept and loss.supervised
    points = saved_form(coef, intercept, has_intercept, softmax)
    return [np.ravel(points)] if schema.targets else points


def as_fitted(settings: Settings, schema: Schema) -> Settings:
    """With the loss that the target calls for."""
    return with_loss(settings, FOR_PROPORTIONS[settings.problem.loss]) if schema.proportions else settings


def _as_needed(source: Source, settings: Settings) -> Source:
    proportions = source.classify and settings.problem.loss in FOR_PROPORTIONS
    return replace(source, cross_validated=settings.problem.alpha == "cv", proportions=proportions)


def _check_shifts(schema: Schema, settings: Settings) -> None:
    """Before the run's folder is touched."""
    problem, classes = settings.problem, len(schema.classes or ())
    for role in schema.layout.shifts:
        if classes > 2:
            raise InputError(
                f"The target has {classes:,} classes, and {role.key} shifts the one score that two have. "
                f"Remove {role.key}, or fit counts with problem=poisson."
            )
    if schema.layout.exposure is not None and make_loss(problem.loss, problem).link == "identity":
        log.warning(
            "With the %s loss, log(exposure) is added to the prediction. To multiply the prediction by the exposure, "
            "use problem=poisson, gamma or tweedie.",
            problem.loss,
        )


def _named(
    found: Fit, settings: Settings, classes: Classes | None, names: list[str], targets: tuple[str, ...] = ()
) -> Result:
    problem = settings.problem
    return found.named(problem.loss, make_loss(problem.loss, problem).link, classes, names, targets)


def profile_of(source: Source, settings: Settings, observer: Observer, job: int = 0) -> Profile:
    """What the data holds. Refuses only a file whose structure is at fault, whatever its cells are."""
    check(source, settings)
    settings = _placed(source, settings)
    hosts = [_kind(settings)[0](source, worker, settings) for worker in range(settings.workers)]
    with running(hosts, settings, observer, job) as cluster:
        return find_profile(_as_needed(source, settings), partial(_count_cells, cluster))


def _read(cluster: Cluster, settings: Settings, source: Source) -> list[PartSummary | Doubt]:
    loss = settings.problem.loss
    answers = cluster.ask(Read(source, FOR_PROPORTIONS[loss] if source.holds_proportions else loss))
    if settings.problem.split == "features":  # all have read the same rows
        return answers[:1] + [answer for answer in answers if isinstance(answer, Doubt)]
    return answers


def _count_cells(cluster: Cluster, source: Source) -> list[CellCounts]:
    return cluster.ask(Tabulate(source))


@contextmanager
def holding(shards: Sequence[Rows], settings: Settings, observer: Observer | None = None) -> Iterator[Cluster]:
    """Workers that hold rows from memory, one shard each. A classifier's targets count its classes from 0."""
    check_settings(settings)
    hosts = [_kind(settings)[0](rows, worker, settings) for worker, rows in enumerate(shards)]
    with running(hosts, settings, observer or Observer()) as cluster:
        cluster.load(Load())
        yield cluster


def train_on_rows(
    shards: Sequence[Rows], settings: Settings, observer: Observer | None = None, classes: Sequence[object] = ()
) -> Result:
    """`classes` are the labels, for messages. To split by features, give every worker all the rows."""
    with holding(shards, settings, observer) as cluster:
        if LOSSES[settings.problem.loss].classifies and not classes:
            classes = range(1 + max(int(rows.target.max(initial=1)) for rows in shards))
        if shards[0].target.ndim > 1:
            targets = tuple(map(str, range(shards[0].target.shape[1])))
            return _named(fit_supervised(cluster, settings, classes, targets), settings, None, [], targets)
        return _named(_kind(settings)[1](cluster, settings, classes), settings, None, [])


def work(source: Source, settings: Settings, job: int = 0) -> None:
    """What every rank but the first does under torchrun."""
    worker = (current_rank() or 0) - settings.first_rank
    hosts = {shard: _kind(settings)[0](source, shard, settings) for shard in range(settings.workers)}
    torchrun.serve(worker_factory(hosts, worker, settings), link_options(settings), job, worker)


def _kind(
    settings: Settings,
) -> tuple[type[Shard] | type[ColumnShard], Callable[[Cluster, Settings, Sequence[object]], Fit]]:
    if settings.problem.split == "features":
        return ColumnShard, fit_feature_split
    return Shard, fit_supervised if LOSSES[settings.problem.loss].supervised else fit_sparse_pca
