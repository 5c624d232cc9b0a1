from dataclasses import replace

from torch import Tensor

from torch_adadmm.curvature.metrics import Metric
from torch_adadmm.local_solvers.base import LocalSolver
from torch_adadmm.methods.admm.messages import Stage, Update


class Subproblem:
    """A worker's local problem during one stage: its fᵢ, its metric, and its solver's latest solution."""

    moving = False  # fᵢ is a smoothed function that has changed after the latest solve
    guess: Tensor | None = None  # a point for the next solve to try first

    def __init__(self, stage: Stage, solver: LocalSolver, start: Tensor, metric: Metric | None = None) -> None:
        self.stage, self.objective, self.solver = stage, solver.objective, solver
        self.latest = solver.start(start)
        self._metric = stage.metric.local(solver, start, stage.coordinates is not None, metric)
        if self._metric.trusted:
            self.latest = replace(self.latest, first_step_residual=0.0)

    @property
    def metric(self) -> Metric:
        return self._metric.current

    def solve(self, dual: Tensor, anchor: Tensor, effort: float = 0.0) -> Tensor:
        """argmin fᵢ(x) + dual·x + ½‖x − anchor‖²_P, or as much of it as an effort finds."""
        if effort:
            self.latest = self.solver.solve_briefly(self.latest, dual, anchor, effort)
        else:
            self.latest, self.guess = self.solver.solve(self.latest, dual, anchor, self.guess), None
        return self.latest.answer

    def finish(self, dual: Tensor | None) -> Update:
        """Ends a round. fᵢ and the metric may change between rounds only."""
        self.moving = self.solver.advance(self.latest.point)
        if self.moving:
            value, gradient = self.objective.evaluate(self.latest.point)
            self.latest = replace(self.latest, value=value, gradient=gradient)
        return self.update(dual, self._metric.revise(self.latest, self.moving), self.latest.steps)

    def update(self, dual: Tensor | None, revision: Metric | None = None, steps: int = 0) -> Update:
        local, value = self.latest.answer, self.latest.answer_value()
        weighted = self.metric.times(local)
        if self.stage.packed and dual is not None:
            return Update(self.stage.version, None, None, weighted.add_(dual), value, revision, inner_steps=steps)
        return Update(self.stage.version, local, dual, weighted, value, revision, inner_steps=steps)
