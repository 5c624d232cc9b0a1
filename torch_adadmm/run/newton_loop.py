"""The master's loop for the single-step iteration. It also tells who the stragglers are."""

import logging
import math
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import replace
from statistics import median_low
from typing import Any, cast

import torch
from torch import Tensor

from torch_adadmm.methods.admm.barrier import PartialBarrier
from torch_adadmm.methods.admm.tuning.grace import STRAGGLING
from torch_adadmm.methods.newton.newton import Newton, Shape
from torch_adadmm.methods.newton.reweighting import Reweighting
from torch_adadmm.methods.newton.stationary import Stationary
from torch_adadmm.oracle.requests import Evaluate, Request
from torch_adadmm.run.endings import SEPARABLE, explain, newton_advice
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.master.lateness import NOTICEABLE
from torch_adadmm.run.requests import Answered
from torch_adadmm.run.result import Status
from torch_adadmm.run.round_loop import Engine, RoundLoop
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.task import Task

log = logging.getLogger(__name__)

ASIDE_STEPS = 10_000


class NewtonLoop(RoundLoop):
    name = "single_steps"

    def __init__(
        self, cluster: Cluster, task: Task, settings: Settings, iteration: int, max_delay: int = 0, aside: bool = False
    ) -> None:
        """A solve `aside` is ten times as tight."""
        limits = replace(settings.admm, tol=settings.admm.tol / 10, max_iter=ASIDE_STEPS) if aside else settings.admm
        super().__init__(cluster, task, limits, iteration, max_delay, aside)
        assert task.shape is not None
        self._barrier = PartialBarrier(settings.min_arrivals, settings.tau, [0] * cluster.workers)
        kind = Newton if task.penalty.convex else Stationary if task.shape.smooth else Reweighting
        self._newton: Newton | Stationary | Reweighting = kind(
            self, task.shape, task.curvature.typical, limits.tol, self._moved
        )
        self._rounds: defaultdict[int, deque[float]] = defaultdict(lambda: deque(maxlen=2))
        self._values, self._arrived, self._left_at = [0.0] * cluster.workers, cluster.workers, 0.0
        self._points: deque[Tensor] = deque(maxlen=2)  # the latest that were evaluated

    @property
    def _engine(self) -> Engine:
        return self._newton

    def run(self, warm_starts: Sequence[Tensor]) -> None:
        recalled = None if self._aside else self._recall()
        points: Any = self._starts(warm_starts)
        self._cluster.drain()
        self._newton.start(self._task.scope, cast(Any, self.certifier), points)
        if recalled:
            self._newton.resume(*recalled)
        self._finish()

    def run_on(self, task: Task) -> None:
        self._task = task
        self._cluster.drain()
        self._newton.change_penalty(task.scope, cast(Any, task.certifier))
        self._finish()

    def ask(self, request: Request, workers: Sequence[int] | None = None) -> list[Any]:
        answers = super().ask(request, workers)
        if isinstance(request, Evaluate):
            self._points.append(request.place.point)
        if workers is None:
            self._left_at = self._cluster.now()
        return answers

    def _tally(self, worker: int, request: Request, reply: Answered) -> None:
        super()._tally(worker, request, reply)
        if isinstance(request, Evaluate):
            self._rounds[worker].append(reply.busy_seconds)
            self._values[worker] = cast(Any, reply.answer).plane.value

    def stragglers(self) -> set[int]:
        usual = {worker: min(seconds) for worker, seconds in self._rounds.items()}
        typical = median_low(usual.values()) if usual else math.inf
        slow = {
            worker for worker, seconds in usual.items() if seconds > max(STRAGGLING * typical, typical + NOTICEABLE)
        }
        return slow if self._barrier.is_open(set(range(self.workers)) - slow) else set()

    def may_go_without(self, absent: set[int]) -> bool:
        spare = self._cluster.now() - self._left_at < max(min(self._rounds[worker]) for worker in absent)
        unlimited = self._iteration + 1 < self._limits.max_iter and not self.is_out_of_time()
        return spare and unlimited and self._barrier.is_open(set(range(self.workers)) - absent)

    def _moved(self, absent: set[int]) -> None:
        self._barrier.advance(set(range(self.workers)) - absent)
        self._iteration, self._arrived = self._iteration + 1, self.workers - len(absent)
        self._max_delay = max(self._max_delay, *self._barrier.delays)
        self._observer.stepped(self)

    def _position(self) -> tuple[Tensor, float, None]:
        return *self._newton.position(), None

    def _figures(self) -> dict[str, float]:
        """Each xᵢ is the consensus before the latest, so both residuals measure the step."""
        descent, points = self._newton.descent, self._points
        new = points[-1] if points else descent.at.x
        step = new - points[0] if len(points) == 2 and len(points[0]) == len(new) else new
        model = descent.ladder.model
        return {
            "loss/lagrangian": descent.at.value + self._task.penalty.value(self._newton.position()[0]),
            "residual/primal": math.sqrt(self.workers) * float(torch.linalg.vector_norm(step)),
            "residual/dual": float(torch.linalg.vector_norm(step if model is None else model.diagonal() * step)),
            "async/max_delay": max(self._barrier.delays),
            "async/arrived": self._arrived,
            **{f"loss/worker_{worker}": value for worker, value in enumerate(self._values)},
        }

    def _explain(self, ending: str) -> tuple[Status, str]:
        if ending == "separable":
            log.warning(SEPARABLE)
        culprit, width = self._newton.culprit, cast(Shape, self._task.shape).columns
        column = None if culprit is None else self._cluster.column_name(culprit % width)
        return explain(
            ending, self.certifier, self._limits, self._iteration, newton_advice(ending, column, self.best.gap)
        )
