"""Which method solves a task, and which takes over where the first cannot finish."""

import logging
import math
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import partial

from torch_adadmm.certificates.certificate import PlaneCertifier
from torch_adadmm.methods.admm.admm import Admm
from torch_adadmm.methods.admm.dual_ascent import DualAscentAdmm, for_dual_ascent
from torch_adadmm.methods.admm.parameters import Parameters
from torch_adadmm.methods.barrier import PartialBarrier
from torch_adadmm.methods.base import Method, Monitor
from torch_adadmm.methods.newton.method import ProximalNewton
from torch_adadmm.methods.newton.updates import Updates
from torch_adadmm.methods.task import Task
from torch_adadmm.run.driver import Driver
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.resolve import announcement, describe, resolve
from torch_adadmm.run.settings import Settings

log = logging.getLogger(__name__)

ESCALATE_AFTER = 100  # certificates: several times what a run takes where the metric suits it
ASIDE_STEPS = 10_000


def method_for(task: Task, settings: Settings) -> str:
    if task.curvature.squares is not None and task.shape is not None:
        return DualAscentAdmm.name
    return ProximalNewton.name if _prefers_newton(task, settings) else Admm.name


def may_go_on(driver: Driver, task: Task, settings: Settings) -> bool:
    """Whether the method of the last penalty serves this one too."""
    name = driver.method.name
    if name == ProximalNewton.name:
        return _prefers_newton(task, settings)
    if name == Admm.name:
        return not _prefers_newton(task, settings) and not _lacks_bound(task)
    return name == method_for(task, settings)


def first_driver(cluster: Cluster, task: Task, settings: Settings, notes: Mapping[str, float]) -> Driver:
    parameters, name = resolve(cluster, task, settings), method_for(task, settings)
    if name == DualAscentAdmm.name:
        parameters = for_dual_ascent(parameters)
    if not cluster.solves:
        resolved = {**notes, **describe(parameters, name)}
        log.info("%s", announcement(resolved))
        cluster.observer.started(resolved, cluster.reports)
    if name == ProximalNewton.name:
        return _newton(cluster, task, settings, cluster.iterations)
    if name == DualAscentAdmm.name:
        return _admm(DualAscentAdmm, cluster, task, parameters, settings, cluster.iterations)
    if _allows_newton(task) and _lacks_bound(task):
        _bound_optimum(cluster, task, settings)
    if _can_escalate(task, settings):  # it falls back to safer parameters only where nothing better is to be had
        budget = ESCALATE_AFTER if settings.admm.metric == "auto" else math.inf
        parameters = replace(parameters, strategy=replace(parameters.strategy, fallbacks=0, budget=budget))
    return _admm(Admm, cluster, task, parameters, settings, cluster.iterations)


def next_driver(driver: Driver, cluster: Cluster, task: Task, settings: Settings) -> Driver | None:
    """For a solve that has ended short of its answer, if another method can do what this one cannot."""
    method, stuck = driver.method, driver.ending in ("stalled", "diverged")
    ascent_stuck = stuck and method.name == DualAscentAdmm.name
    if ascent_stuck and _prefers_newton(task, settings):
        return _newton(cluster, task, settings, method.iteration)
    if ascent_stuck or driver.ending == "outgrown":
        return _admm(Admm, cluster, task, resolve(cluster, task, settings), settings, method.iteration)
    if stuck and method.name == Admm.name and _can_escalate(task, settings):
        log.info("The run %s at iteration %d. It goes on with a line search.", driver.ending, method.iteration)
        return _newton(cluster, task, settings, method.iteration, method.max_delay)
    return None


def _allows_newton(task: Task) -> bool:
    shape = task.shape
    return shape is not None and (shape.smooth or task.working_set is not None or len(task.start) <= shape.max_matrix)


def _prefers_newton(task: Task, settings: Settings) -> bool:
    return settings.strategy.newton and _allows_newton(task)


def _can_escalate(task: Task, settings: Settings) -> bool:
    return settings.strategy.fitted_metric and not settings.strategy.newton and _allows_newton(task)


def _lacks_bound(task: Task) -> bool:
    return task.shape is not None and task.shape.convex and task.penalty.convex and not task.certifier.has_gap


def _bound_optimum(cluster: Cluster, task: Task, settings: Settings) -> None:
    """Free coordinates leave ADMM's planes without a lower bound, so Newton's method proves one on the side."""
    assert isinstance(task.certifier, PlaneCertifier)
    tighter = replace(settings, admm=replace(settings.admm, tol=settings.admm.tol / 10, max_iter=ASIDE_STEPS))
    side = _newton(cluster, replace(task, certifier=copy(task.certifier)), tighter, 0, aside=True)
    with cluster.uncounted():
        side.run(())
    if side.best.gap:  # a perfect fit has no relative gap, and the KKT residual serves
        task.certifier.adopt(side.certifier)


def _newton(
    cluster: Cluster, task: Task, settings: Settings, iteration: int, max_delay: int = 0, aside: bool = False
) -> Driver:
    def make(monitor: Monitor) -> Method:
        barrier = PartialBarrier(settings.min_arrivals, settings.tau, [0] * cluster.workers)
        return ProximalNewton(Updates(cluster, monitor, barrier, iteration, max_delay), task, settings.admm.tol)

    return Driver(cluster, task, settings.admm, make, aside)


def _admm(
    kind: type[Admm], cluster: Cluster, task: Task, parameters: Parameters, settings: Settings, iteration: int
) -> Driver:
    make = partial(kind, cluster, task=task, parameters=parameters, tol=settings.admm.tol, iteration=iteration)
    return Driver(cluster, task, settings.admm, make)
