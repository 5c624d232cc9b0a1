"""Asynchronous ADMM as a method: it waits at the barrier, and passes each answer on to the coordinator."""

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from torch_adadmm.certificates.certificate import Certificate
from torch_adadmm.methods.admm.auditor import Auditor
from torch_adadmm.methods.admm.coordinator import Coordinator
from torch_adadmm.methods.admm.messages import Update
from torch_adadmm.methods.admm.parameters import Parameters
from torch_adadmm.methods.admm.schedule import Schedule
from torch_adadmm.methods.admm.tuning.planner import Planner
from torch_adadmm.methods.base import Method, Monitor, Position, Start
from torch_adadmm.methods.task import Task
from torch_adadmm.oracle.oracle import Oracle
from torch_adadmm.oracle.requests import Tangent
from torch_adadmm.team.team import Outbox, Team
from torch_adadmm.team.timings import STRAGGLING

ACCELERATED_GRACE = 2.0  # local solves differ in length, and an update without all workers is not accelerated


class Admm(Method):
    name = "local_solves"
    _sharpness = 1.0  # of the hinge's smoothing, as a worker last told it

    def __init__(
        self,
        team: Team,
        monitor: Monitor,
        task: Task,
        parameters: Parameters,
        tol: float,
        iteration: int,
        planner: Planner | None = None,
    ) -> None:
        self._team, self._monitor, self._task, self._tol = team, monitor, task, tol
        self.coordinator = Coordinator(task.scope, Auditor(task.certifier, team.workers), parameters, tol, iteration)
        self._planner = planner
        self._late: list[tuple[int, Update | None]] = []  # answers that came after the ending
        self._multipliers: dict[int, Tensor] = {}

    @property
    def ending(self) -> str | None:
        return self.coordinator.verdict

    @property
    def iteration(self) -> int:
        return self.coordinator.iteration

    @property
    def max_delay(self) -> int:
        return self.coordinator.max_delay

    def start(self, starts: Sequence[Start], resumed: Position | None) -> None:
        planner, point = self._planner, self._task.start
        if planner and self._task.working_set is None and planner.needs_costs(len(point)):
            for worker, costs in enumerate(Oracle(self._team, len(point)).costs(point)):
                planner.learn_costs(worker, costs, len(point))
        self._team.send(self.coordinator.start(starts, Schedule(), self._task.curvature.negative, planner))

    def change_penalty(self, task: Task) -> None:
        self._task, late, self._late = task, self._late, []
        self._team.send(self.coordinator.change_penalty(task.scope, task.certifier, task.curvature.ridge))
        for worker, update in late:
            self._team.send(self.take(worker, update))

    def advance(self) -> None:
        coordinator = self.coordinator
        self._team.wait(self)
        if coordinator.verdict is None:
            before = coordinator.iteration
            self._team.send(coordinator.step())
            if coordinator.iteration > before:
                self._monitor.updated()
            if coordinator.parameters.strategy.fitted_metric:
                self._team.wait(self)  # a proof on the side then has the latest certificate, and no round to wait for

    def deadline(self) -> float:
        """The master waits until the barrier is open, and then for the workers that are not yet late."""
        coordinator = self.coordinator
        if coordinator.verdict:
            return -math.inf
        if not coordinator.is_open():
            return math.inf
        strategy, timings, workers = coordinator.parameters.strategy, self._team.timings, range(self._team.workers)
        if coordinator.is_accelerated:
            return timings.deadline(workers, ACCELERATED_GRACE, slow=math.inf if strategy.patient else STRAGGLING)
        return timings.deadline(workers, strategy.grace) if strategy.grace else -math.inf

    def take(self, worker: int, answer: Update | None) -> Outbox:
        """None comes from a new worker, which has begun no stage."""
        if answer and answer.kept:
            self._multipliers[worker], self._sharpness = answer.kept.multipliers, answer.kept.sharpness
        if self.coordinator.verdict:
            self._late.append((worker, answer))
            return {}
        return self.coordinator.rejoin(worker) if answer is None else self.coordinator.receive(worker, answer)

    def certify_latest(self) -> None:
        self.coordinator.check_last(lambda point: self._team.gather(Tangent(point)))

    def take_certificates(self) -> list[tuple[int, Certificate]]:
        return self.coordinator.auditor.take_checked()

    def figures(self) -> dict[str, float]:
        return self.coordinator.figures()

    def position(self) -> Position | None:
        return Position(self.coordinator.best.model, self._sharpness, self._multipliers)

    def advice(self, ending: str, column_name: Callable[[int], str]) -> str:
        chosen, lipschitz = self.coordinator.parameters, self._task.curvature.negative
        tuned = chosen.strategy.fallbacks > 0
        if ending != "diverged":
            return "Raise admm.tol." if tuned else "Try another admm.rho, or admm.rho=auto."
        if lipschitz:
            return f"Sparse PCA needs rho above 2L = {2 * lipschitz:.4g}. Raise admm.rho or problem.beta."
        if chosen.master_dual:
            return "Lower admm.rho or admm.tau, or use admm.scheme=worker_dual, which tolerates delay."
        if tuned:
            return "Check the data for extreme values."
        return f"Raise admm.rho above {chosen.metric.rho:g}, raise admm.gamma, or lower admm.tau."
