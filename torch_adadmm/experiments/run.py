"""Runs an experiment, and measures the paper's accuracy at every iteration."""

import hashlib
import logging
from dataclasses import fields, replace
from functools import partial

import numpy as np

from torch_adadmm.certificates.certificate import PlaneCertifier
from torch_adadmm.errors import InputError
from torch_adadmm.experiments.base import Experiment
from torch_adadmm.experiments.host import GeneratedShard
from torch_adadmm.linalg.factor import MAX_MATRIX
from torch_adadmm.losses import LOSSES
from torch_adadmm.methods.task import CurvatureHints, Readout, Task
from torch_adadmm.oracle.requests import Spectrum, TypicalCurvature
from torch_adadmm.run.checks import check_settings
from torch_adadmm.run.launch import link_options
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.requests import Load
from torch_adadmm.run.result import Fit, Result
from torch_adadmm.run.settings import DelaySettings, ProblemSettings, Settings
from torch_adadmm.run.solve import running, solve
from torch_adadmm.run.worker.holder import worker_factory
from torch_adadmm.transport.distributed import torchrun
from torch_adadmm.transport.environment import current_rank

log = logging.getLogger(__name__)


def check(experiment: Experiment, settings: Settings) -> None:
    """Refuses what cannot work or would be ignored, before any worker starts."""
    problem = settings.problem
    fixed = ProblemSettings(experiment.loss, problem.alpha, fit_intercept=False, beta=problem.beta)
    for each in fields(problem):
        if getattr(problem, each.name) != getattr(fixed, each.name):
            raise InputError(
                f"An experiment solves the paper's problem, which fixes problem.{each.name}. Leave it out."
            )
    if problem.alpha in (None, "cv"):
        raise InputError("An experiment needs a number for problem.alpha. The paper's is 0.1.")
    if experiment.features > MAX_MATRIX:
        raise InputError(f"An experiment's reference value needs a square matrix. Keep data.features to {MAX_MATRIX}.")
    check_settings(settings)


def train(experiment: Experiment, settings: Settings, observer: Observer, job: int = 0) -> Result:
    check(experiment, settings)
    settings, alpha = _with_arrivals(experiment, settings), float(settings.problem.alpha or 0.0)
    convex = LOSSES[experiment.loss]().convex
    if not convex:  # a numeric ρ is still to come, and the simulator must not start on another τ than the master
        plain = replace(settings, admm=replace(settings.admm, rho=1.0))
        settings = replace(settings, admm=replace(settings.admm, tau=plain.tau))
    hosts = [GeneratedShard(experiment, worker, settings.dtype) for worker in range(settings.workers)]
    with running(hosts, settings, observer, job) as cluster:
        observer.loaded(hashlib.blake2b(repr((experiment, settings.workers)).encode(), digest_size=8).hexdigest())
        reference = experiment.reference(settings.workers, alpha)
        log.info("paper/accuracy is measured against F=%.12g.", reference)
        cluster.load(Load())
        typical = cluster.ask(TypicalCurvature())
        lipschitz = 0.0 if convex else max(-low for low, _ in cluster.ask(Spectrum()))
        if lipschitz and settings.admm.rho == "auto":
            settings = replace(settings, admm=replace(settings.admm, rho=settings.problem.beta * lipschitz))
        penalty = experiment.penalty(alpha)
        task = Task(
            penalty,
            PlaneCertifier(penalty, typical, convex=convex),
            experiment.start(),
            CurvatureHints(typical, negative=lipschitz),
            Readout(experiment.features, extra_scalars=partial(_accuracy, reference)),
        )
        report, w = solve(cluster, task, settings, {"alpha": alpha, "reference": reference})
    names = [f"x{column}" for column in range(experiment.features)]
    return Fit(report, alpha, w.numpy(), np.zeros(())).named(experiment.loss, LOSSES[experiment.loss].link, None, names)


def work(experiment: Experiment, settings: Settings, job: int = 0) -> None:
    """What every rank but the first does under torchrun."""
    worker = (current_rank() or 0) - settings.first_rank
    hosts = {shard: GeneratedShard(experiment, shard, settings.dtype) for shard in range(settings.workers)}
    torchrun.serve(worker_factory(hosts, worker, settings), link_options(settings), job, worker)


def _with_arrivals(experiment: Experiment, settings: Settings) -> Settings:
    """The paper's arrival probabilities, unless the workers are real or the user has described their delays."""
    if settings.transport != "simulated" or settings.delay != DelaySettings() or settings.replicas > 1:
        return settings
    odds = experiment.arrival_probabilities(settings.workers)
    return replace(settings, delay=DelaySettings(arrival_probabilities=odds))


def _accuracy(reference: float, scalars: dict[str, float]) -> dict[str, float]:
    """|Lagrangian − F| / |F|. A large alpha can make F zero, and then the error is absolute."""
    return {"paper/accuracy": abs(scalars["loss/lagrangian"] - reference) / (abs(reference) or 1.0)}
