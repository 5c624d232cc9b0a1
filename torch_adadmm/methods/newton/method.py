"""Proximal Newton as a method: it picks the solver for the penalty, and reports on it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch

from torch_adadmm.certificates.certificate import Certificate
from torch_adadmm.methods.base import Method, Position, Start
from torch_adadmm.methods.newton.concave.reweighting import Reweighting
from torch_adadmm.methods.newton.concave.stationary import Stationary
from torch_adadmm.methods.newton.newton import Newton
from torch_adadmm.methods.newton.updates import Updates
from torch_adadmm.methods.task import Task


class ProximalNewton(Method):
    name = "single_steps"

    def __init__(self, updates: Updates, task: Task, tol: float, near: bool = False) -> None:
        """`near`: it is to start from another method's answer."""
        self._near = near
        assert task.shape is not None
        self._updates, self._task, self._columns = updates, task, task.shape.columns
        kind = Newton if task.penalty.convex else Stationary if task.shape.smooth else Reweighting
        self._solver: Newton | Stationary | Reweighting = kind(updates, task.shape, task.curvature.typical, tol)

    @property
    def ending(self) -> str | None:
        return self._solver.verdict

    @property
    def iteration(self) -> int:
        return self._updates.iteration

    @property
    def max_delay(self) -> int:
        return self._updates.max_delay

    def start(self, starts: Sequence[Start], resumed: Position | None) -> None:
        self._solver.start(self._task.scope, cast(Any, self._task.certifier), cast(Any, starts))
        if self._near:
            self._solver.descent.policy.expect_short_steps()
        if resumed:
            self._solver.resume(resumed.point, resumed.tuning)

    def change_penalty(self, task: Task) -> None:
        self._task = task
        self._solver.change_penalty(task.scope, cast(Any, task.certifier))

    def advance(self) -> None:
        self._solver.advance()

    def take_certificates(self) -> list[tuple[int, Certificate]]:
        """An update may give several, and the best stands for them."""
        checked = self._solver.checked
        best = [(self.iteration, min(checked, key=lambda found: found.gap))] if checked else []
        checked.clear()
        return best

    def figures(self) -> dict[str, float]:
        """In ADMM's terms each xᵢ is the consensus before the latest, so both residuals measure the step."""
        descent, updates, workers = self._solver.descent, self._updates, self._updates.team.workers
        step = descent.at.x if updates.latest is None else updates.latest
        if updates.previous is not None and len(updates.previous) == len(step):
            step = step - updates.previous
        model = descent.policy.model
        scaled = step if model is None or len(model.diagonal()) != len(step) else model.diagonal() * step
        losses = descent.at.losses if len(descent.at.losses) == workers else [0.0] * workers
        return {
            "loss/lagrangian": descent.at.value + self._task.penalty.value(descent.point()),
            "residual/primal": math.sqrt(workers) * float(torch.linalg.vector_norm(step)),
            "residual/dual": float(torch.linalg.vector_norm(scaled)),
            "async/max_delay": max(updates.barrier.delays),
            "async/arrived": updates.arrivals,
            **{f"loss/worker_{worker}": value for worker, value in enumerate(losses)},
        }

    def position(self) -> Position | None:
        descent = self._solver.descent
        return Position(descent.point(), descent.oracle.smoothing)

    def advice(self, ending: str, column_name: Callable[[int], str]) -> str:
        best, culprit = cast(Certificate, self._task.certifier.best), self._solver.culprit
        accept = "Raise admm.tol to accept this model" if best.gap < 0.01 else "A stronger penalty would help"
        if culprit is not None:
            return (
                f"Double precision cannot decide: the terms of {column_name(culprit % self._columns)} are far larger "
                "than what is left to fit, and cancel. Remove it if other columns nearly repeat it, or correct its "
                f"extreme values. {accept}."
            )
        if ending == "rounding":
            return f"Double precision cannot decide: rounding in the objective is too large. {accept}."
        return f"No step gains any more, so the problem is too ill-conditioned for a proof. {accept}."
