"""The generalised power method, for a concave quadratic Σfᵢ and an h with a compact domain, as in sparse PCA.

Such a function lies beneath its tangent, so a proximal gradient step of any length descends. This takes the longest.
Momentum costs no pass, as the gradient is linear, and it is dropped whenever a step has failed to descend.
"""

import math
from collections.abc import Callable, Sequence
from typing import cast

from torch import Tensor

from torch_adadmm.certificates.certificate import ROUNDING, Certificate
from torch_adadmm.certificates.stall import Stall
from torch_adadmm.methods.base import Method, Monitor, Position, Start
from torch_adadmm.methods.task import Task
from torch_adadmm.objectives.base import Plane
from torch_adadmm.oracle.row_requests import Evaluate, Place
from torch_adadmm.team.team import Team

REACH = 1e4  # the step, times the greatest curvature. A longer one would change nothing.
PATIENCE = 100  # steps without progress
PROGRESS = 1e-14  # of the objective


class PowerIteration(Method):
    """It waits for every worker."""

    name, max_delay = "power_iteration", 0
    ending: str | None = None
    iteration: int = 0

    def __init__(self, team: Team, monitor: Monitor, task: Task, tol: float, iteration: int) -> None:
        self._team, self._monitor, self._task, self._tol, self.iteration = team, monitor, task, tol, iteration
        self._step = REACH / task.curvature.typical.max()
        self._checked: list[tuple[int, Certificate]] = []

    def start(self, starts: Sequence[Start], resumed: Position | None) -> None:
        found = [self._task.certifier.check(*start) for start in starts]
        self._at = self._before = min(found, key=lambda each: each.objective)
        self._streak, self._stall, self._losses = 0, Stall(), [0.0] * self._team.workers
        self._conclude(self._at)

    def change_penalty(self, task: Task) -> None:
        self._task = task
        self.start([(self._at.point, self._tangents(self._at.point))], None)

    def advance(self) -> None:
        at, share = self._at, 1 + self._streak / (self._streak + 3)
        slope = cast(Tensor, self._before.slope).lerp(cast(Tensor, at.slope), share)
        end = self._task.penalty.prox(at.point - self._step * slope, self._step)
        planes = self._tangents(end)
        found = self._task.certifier.check(end, planes)
        if self._streak and found.objective > at.objective + ROUNDING * abs(at.objective):
            self._streak = 0
        else:
            self._before, self._at, self._streak = at, found, self._streak + 1
            self._losses = [plane.value for plane in planes]
        self.iteration += 1
        self._conclude(found)
        self._monitor.updated()

    def _tangents(self, point: Tensor) -> list[Plane]:
        samples = self._team.gather(Evaluate(Place(point, None, 0.0, len(point)), True))
        return [sample.plane for sample in samples]

    def _conclude(self, found: Certificate) -> None:
        self._checked.append((self.iteration, found))
        best = cast(Certificate, self._task.certifier.best)
        self._stall.record(best.objective, best.gap, PROGRESS)
        self.ending = "converged" if best.gap <= self._tol else "stalled" if self._stall.has_stalled(PATIENCE) else None

    def take_certificates(self) -> list[tuple[int, Certificate]]:
        checked, self._checked = self._checked, []
        return checked

    def figures(self) -> dict[str, float]:
        """As for Newton's method, both residuals measure the step."""
        step, workers = self._at.point - self._before.point, self._team.workers
        return {
            "loss/lagrangian": self._at.objective,
            "residual/primal": math.sqrt(workers) * float(step.norm()),
            "residual/dual": float((self._task.curvature.typical * step).norm()),
            "async/max_delay": 0,
            "async/arrived": workers,
            **{f"loss/worker_{worker}": value for worker, value in enumerate(self._losses)},
        }

    def advice(self, ending: str, column_name: Callable[[int], str]) -> str:
        return "No step gains any more. Raise admm.tol to accept this model."
