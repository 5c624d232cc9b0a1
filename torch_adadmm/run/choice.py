"""Which method solves a task, and which takes over where the first cannot finish."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from torch_adadmm.errors import InputError
from torch_adadmm.methods.admm.admm import Admm
from torch_adadmm.methods.admm.dual_ascent import DualAscentAdmm, for_dual_ascent
from torch_adadmm.methods.admm.parameters import Parameters
from torch_adadmm.methods.admm.tuning.planner import Planner
from torch_adadmm.methods.barrier import PartialBarrier
from torch_adadmm.methods.base import Method, Monitor
from torch_adadmm.methods.newton.method import ProximalNewton
from torch_adadmm.methods.newton.updates import Updates
from torch_adadmm.methods.power import PowerIteration
from torch_adadmm.methods.task import Task
from torch_adadmm.run import links
from torch_adadmm.run.driver import Driver
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.resolve import announcement, describe, resolve
from torch_adadmm.run.settings import Settings, SolverSettings
from torch_adadmm.run.side_proof import SideProof
from torch_adadmm.run.timely_proof import TimelyProof

log = logging.getLogger(__name__)

ESCALATE_AFTER = 100  # certificates: several times what a run takes where the metric suits it


def method_for(task: Task, settings: Settings) -> str:
    if task.curvature.squares is not None and task.shape is not None:
        return DualAscentAdmm.name
    if task.curvature.negative and settings.iterates_powers:
        return PowerIteration.name
    return ProximalNewton.name if _prefers_newton(task, settings) else Admm.name


def may_go_on(driver: Driver, task: Task, settings: Settings) -> bool:
    """Whether the method of the last penalty serves this one too."""
    name = driver.method.name
    if name == ProximalNewton.name:
        return _prefers_newton(task, settings)
    if name == Admm.name:
        return not _prefers_newton(task, settings)
    return name == method_for(task, settings)


def first_driver(cluster: Cluster, task: Task, settings: Settings, notes: Mapping[str, float]) -> Driver:
    parameters, name = resolve(cluster, task, settings), method_for(task, settings)
    if settings.method == "auto" and name == ProximalNewton.name and _links_favour_admm(cluster, task):
        name = Admm.name
    if settings.method == "newton" and name != ProximalNewton.name:
        raise InputError(_too_wide(task))
    if name == DualAscentAdmm.name:
        parameters = for_dual_ascent(parameters)
    if not cluster.solves:
        resolved = {**notes, **describe(parameters, name, cluster.workers)}
        log.info("%s", announcement(resolved))
        cluster.observer.started(resolved, cluster.reports)
    if name == ProximalNewton.name:
        return _newton(cluster, task, settings, cluster.iterations)
    if name == PowerIteration.name:
        make = partial(PowerIteration, cluster, task=task, tol=settings.admm.tol, iteration=cluster.iterations)
        return Driver(cluster, task, settings.admm, make)
    if name == DualAscentAdmm.name:
        return _admm(DualAscentAdmm, cluster, task, parameters, settings, cluster.iterations)
    if _can_escalate(task, settings):  # it falls back to safer parameters only where nothing better is to be had
        budget = ESCALATE_AFTER if settings.admm.metric == "auto" else math.inf
        parameters = replace(parameters, strategy=replace(parameters.strategy, fallbacks=0, budget=budget))
    return _admm(Admm, cluster, task, parameters, settings, cluster.iterations)


def next_driver(driver: Driver, cluster: Cluster, task: Task, settings: Settings) -> Driver | None:
    """For a solve that has ended short of its answer, if another method can do what this one cannot."""
    method, stuck = driver.method, driver.ending in ("stalled", "diverged")
    if driver.ending == "outgrown" and settings.method == "newton":
        raise InputError(_too_wide(task))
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


def _links_favour_admm(cluster: Cluster, task: Task) -> bool:
    """A resumed run is near its answer."""
    return cluster.resumed is None and links.favour_admm(cluster.timings, task)


def _can_escalate(task: Task, settings: Settings) -> bool:
    """Not back to Newton's method where a loss with a kink has outgrown it."""
    strategy, is_smooth = settings.strategy, task.shape is not None and task.shape.smooth
    if strategy.newton and not is_smooth:
        return False
    return settings.method == "auto" and strategy.fitted_metric and _allows_newton(task)


def _too_wide(task: Task) -> str:
    if task.shape is None:
        return "method=newton does not apply to this problem. Use method=admm."
    return (
        f"method=newton needs a Hessian for a loss with a kink, and holds one for at most {task.shape.max_matrix:,} "
        "variables. Use method=admm."
    )


def _side_proof(cluster: Cluster, settings: Settings, task: Task) -> SideProof | None:
    """For a convex problem that Newton's method can work on."""
    if not (task.shape and task.shape.convex and task.penalty.convex):
        return None
    if not _allows_newton(replace(task, working_set=task.spare_working_set)):
        return None
    kind = TimelyProof if settings.strategy.fitted_metric else SideProof
    return kind(cluster, task, settings, partial(_newton, cluster, iteration=0, aside=True))


def _newton(
    cluster: Cluster, task: Task, settings: Settings, iteration: int, max_delay: int = 0, aside: bool = False
) -> Driver:
    def make(monitor: Monitor) -> Method:
        barrier = PartialBarrier(settings.min_arrivals, settings.tau, [0] * cluster.workers)
        return ProximalNewton(Updates(cluster, monitor, barrier, iteration, max_delay), task, settings.admm.tol, aside)

    return Driver(cluster, task, settings.admm, make, aside)


def _planner(cluster: Cluster, task: Task, settings: Settings) -> Planner | None:
    shape, solver = task.shape, settings.solver
    if not (shape and shape.smooth and shape.convex and task.penalty.convex):
        return None
    if not settings.strategy.fitted_metric or solver.name == "closed_form":
        return None
    picks_metric, picks_effort = settings.admm.metric == "auto", solver == SolverSettings(solver.name)
    return Planner(task, cluster.workers, partial(links.latency_in_passes, cluster.timings), picks_metric, picks_effort)


def _admm(
    kind: type[Admm], cluster: Cluster, task: Task, parameters: Parameters, settings: Settings, iteration: int
) -> Driver:
    planner = _planner(cluster, task, settings) if kind is Admm else None
    make = partial(
        kind, cluster, task=task, parameters=parameters, tol=settings.admm.tol, iteration=iteration, planner=planner
    )
    side = partial(_side_proof, cluster, settings) if kind is Admm else None  # dual ascent has a tight bound
    return Driver(cluster, task, settings.admm, make, side=side)
