"""The master's loop for dual coordinate ascent."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torch_adadmm.certificates.certificate import PlaneCertifier
from torch_adadmm.methods.admm.ascent.master import STIFFNESS, AscentMaster
from torch_adadmm.methods.admm.ascent.requests import Ascend, AscendAndTell
from torch_adadmm.objectives.linear import KEPT_EVERY
from torch_adadmm.oracle.requests import Request
from torch_adadmm.run.endings import explain
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.result import Status
from torch_adadmm.run.round_loop import RoundLoop
from torch_adadmm.run.settings import Settings
from torch_adadmm.run.task import Task


class AscentLoop(RoundLoop):
    name = "dual_ascent"

    def __init__(self, cluster: Cluster, task: Task, settings: Settings, iteration: int) -> None:
        super().__init__(cluster, task, settings.admm, iteration, 0)
        assert task.shape is not None and task.curvature.squares is not None
        squares, typical = task.curvature.squares, task.curvature.typical
        self._master = AscentMaster(self, squares, typical, task.shape.smooth, settings.admm.tol, self._moved)

    @property
    def _engine(self) -> AscentMaster:
        return self._master

    def run(self, warm_starts: Sequence[Tensor]) -> None:
        recalled = self._recall()
        for point, evidence in self._starts(warm_starts):
            self.certifier.check(point, evidence)
        self._master.checked.append(self.best)
        self._cluster.drain()
        point, stiffness = recalled or (self.best.point, STIFFNESS)
        self._master.start(cast(PlaneCertifier, self.certifier), point, point is not self._task.start, stiffness)
        self._finish()

    def run_on(self, task: Task) -> None:
        point, self._task = self.best.point, task
        self.run((point,))

    def ask(self, request: Request, workers: Sequence[int] | None = None) -> list[Any]:
        collector = self._collector
        if not (collector and isinstance(request, Ascend) and (self._iteration + 1) % KEPT_EVERY == 0):
            return super().ask(request, workers)
        answers = super().ask(AscendAndTell(request.place, request.relaxation))
        for shard, (part, multipliers) in enumerate(answers):
            if part is not None:  # a new worker has none yet
                collector.note_multipliers(shard, multipliers.cpu().numpy())
        return [part for part, _ in answers]

    def _position(self) -> tuple[Tensor, float, np.ndarray] | None:
        multipliers = self._collector.multipliers() if self._collector else None
        return None if multipliers is None else (self._master.consensus, self._master.stiffness, multipliers)

    def _moved(self) -> None:
        self._iteration += 1
        self._observer.stepped(self)
        if self._iteration == self._limits.max_iter:
            self._master.certify()

    def _figures(self) -> dict[str, float]:
        """The workers do not send xᵢ, so both residuals measure the consensus' step."""
        master = self._master
        step = master.consensus - master.previous
        return {
            "loss/lagrangian": self.best.objective,
            "residual/primal": math.sqrt(self.workers) * float(torch.linalg.vector_norm(step)),
            "residual/dual": float(torch.linalg.vector_norm(step if master.metric is None else master.metric * step)),
            "async/max_delay": 0,
            "async/arrived": self.workers,
            **{f"loss/worker_{worker}": value for worker, value in enumerate(master.values)},
        }

    def _explain(self, ending: str) -> tuple[Status, str]:
        return explain(ending, self.certifier, self._limits, self._iteration, "Raise admm.tol.")
