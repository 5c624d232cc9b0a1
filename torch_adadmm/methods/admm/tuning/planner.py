"""Weighs what a round costs against what a worker could do within it: a matrix, a block, or a longer local solve."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

from torch import Tensor

from torch_adadmm.curvature.metrics import Metric
from torch_adadmm.hessians.blocks import BLOCK_ROUNDS
from torch_adadmm.hessians.cost_model import CostModel
from torch_adadmm.hessians.policy import COUPLED, FEW, WORTH
from torch_adadmm.linalg.rates import rates_of
from torch_adadmm.local_solvers.lbfgs import BRIEF_STEPS
from torch_adadmm.methods.admm.block_rule import BlockRule
from torch_adadmm.methods.admm.metric_rule import MetricRule
from torch_adadmm.methods.task import Shape, Task
from torch_adadmm.objectives.rows import Costs
from torch_adadmm.working_sets.convex import WIDE, AllCoordinates

DEAR = 14  # passes. Each time that a round trip takes so long, a local solve may do another brief one's work.
HARD = 24  # rounds, likewise: a run that takes many is held back by its local solves
REFRESHES = 2  # of a matrix that follows the Hessian, which its price allows for
BLOCK_SHARE = 0.5  # of a pass, that a solve with a block may cost. A step of the local solver takes several.


class Planner:
    """For a smooth and convex linear model. Its ADMM is accelerated wherever it does without a matrix."""

    def __init__(
        self, task: Task, workers: int, latency: Callable[[], float], picks_metric: bool, picks_effort: bool
    ) -> None:
        """`latency` gives a round trip's in passes, as it was last measured. What the user has set is not picked."""
        self._shape, self._typical, self._null = cast(Shape, task.shape), task.curvature.typical, task.start
        self._workers, self._latency = workers, latency
        self._picks_metric, self._picks_effort = picks_metric, picks_effort
        self._costs: dict[int, tuple[Costs, int]] = {}  # of each worker, with the size of the working set
        self._rounds = self._earlier_rounds = 0  # without a matrix: for this penalty, and for those before it
        self.is_diagonal = False  # the Hessian nearly is

    def needs_costs(self, size: int) -> bool:
        """A small matrix is never too dear."""
        return self._picks_metric and size > WIDE

    def learn_costs(self, worker: int, costs: Costs, size: int) -> None:
        self._costs[worker] = costs, size

    def count_round(self) -> None:
        """One of all workers, without a matrix."""
        self._rounds += 1

    def learn_step(self, metric: Metric, step: Tensor) -> None:
        """After an update of the consensus. A small working set's matrix shows how much its diagonal misses."""
        is_telling = metric.whole and len(step) <= WIDE and int(step.count_nonzero()) > FEW
        if is_telling and self._picks_metric and self._costs:
            diagonal, change = metric.diagonal(), metric.times(step)
            sizes = float(diagonal @ step.square()) * float((change.square() / diagonal)[step != 0].sum())
            self.is_diagonal = float(step @ change) ** 2 > (1 - COUPLED) * sizes

    def next_penalty(self) -> None:
        self._earlier_rounds += self._rounds
        self._rounds = 0

    def effort(self) -> float:
        """For `LocalSolver.solve_briefly`, or 0 for a solve as the user has set it."""
        return 1 + self._latency() / DEAR + self._rounds / HARD if self._picks_effort else 0.0

    def affords_matrix(self, rule: MetricRule, size: int) -> bool:
        """The rounds that were spent without one count too, so a poor metric costs a bounded factor."""
        if not rule.for_size(size).kind.whole:
            return False
        if not (self.needs_costs(size) and self._costs):
            return True
        costs, rounds = self._model(size), (1 if self.is_diagonal else WORTH) + self._rounds + self._earlier_rounds
        return (1 if self._shape.quadratic else REFRESHES) * costs.sampled <= rounds * costs.round

    def rule(self, rule: MetricRule, scope: AllCoordinates, size: int) -> MetricRule:
        """For a stage on a working set of this size."""
        if self.affords_matrix(rule, size) or rule.name not in ("curvature", "diagonal"):
            return rule
        columns = self._columns(size) if scope.penalty.is_ridge and self._costs else None
        coupling = None if columns is None else self._coupling()
        return BlockRule("diagonal", rule.rho, ridge=rule.ridge, columns=columns, coupling=coupling)

    def _model(self, size: int) -> CostModel:
        """The workers' costs may be those of an earlier working set."""
        grown = [
            replace(costs, sampled_hessian=(size / then) ** 2 * costs.sampled_hessian)
            for costs, then in self._costs.values()
        ]
        model = CostModel.of(grown, size, rates_of(self._null.device))
        return replace(model, round=model.round + (self._latency() + BRIEF_STEPS) * model.most.evaluation)

    def _columns(self, size: int) -> Tensor | None:
        """Those of the most curvature, as many as pay."""
        model, width = self._model(size), self._shape.columns
        count = replace(model, round=BLOCK_SHARE * model.most.evaluation).block_size(width, BLOCK_ROUNDS * model.round)
        return self._typical[:width].topk(count, sorted=False).indices.sort().values if count else None

    def _coupling(self) -> Tensor | None:
        """Of the classes, at the null model's probabilities."""
        outputs = (len(self._null) - self._shape.intercepts) // self._shape.columns
        if outputs == 1:
            return None
        shares = self._null[-outputs:].softmax(0)
        coupling = shares.diag() - shares.outer(shares)
        return coupling / coupling.trace()
