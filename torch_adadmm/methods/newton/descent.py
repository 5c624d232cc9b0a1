import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

from torch import Tensor

from torch_adadmm.hessians.models import Path
from torch_adadmm.hessians.policy import HessianPolicy
from torch_adadmm.methods.newton.line_search import LineSearch, Move
from torch_adadmm.objectives.base import Plane
from torch_adadmm.oracle.oracle import Ahead, Oracle, Point
from torch_adadmm.penalties.base import PiecewiseSmooth

ROUNDING = 1e-15  # relative, of one prediction
DEVIATIONS = 4  # of the rounding, by which two objectives must differ to be told apart
BARRIER_TRIES = 3  # a primal-dual step is seldom much too long, so halving it costs less than probing its line
CORRECTING = 3e-3  # of the loss. A step from an estimate that promises less mostly undoes earlier errors.


@dataclass
class Descent:
    """The current point, and steps from it on the policy's model."""

    oracle: Oracle
    penalty: PiecewiseSmooth  # on the working set
    at: Point
    policy: HessianPolicy
    decrement: float = math.inf  # what the latest step promised
    _noise: tuple[Point, object, float] | None = None
    _was_corrected: bool = False  # all workers have evaluated the point, after steps without some

    def point(self) -> Tensor:
        """On all coordinates."""
        return self.oracle.embed(self.at.x)

    def whole_plane(self) -> Plane:
        """The tangent along all coordinates. It takes a round unless the latest step has asked for it."""
        if self.at.plane is None:
            self.at = self.oracle.evaluate(self.at.x, True)
        return cast(Plane, self.at.plane)

    def restrict_to(self, coordinates: Tensor | None, negligible: float = 0.0) -> None:
        """Changes the working set. Outside it, the slopes may be off by so much from now on."""
        point, plane, was_filtered = self.point(), self.whole_plane(), bool(self.oracle.negligible)
        self.oracle = oracle = self.oracle.on_set(coordinates, negligible)
        x = oracle.restrict(point)
        self.at = replace(self.at, x=x, gradient=oracle.restrict(plane.slope))
        is_rough = was_filtered and oracle.team.has_links
        self.policy.begin_set(oracle, x, [oracle.evaluation(x, False)] if is_rough else ())
        if is_rough:
            self.at = oracle.refresh(self.at)

    def noise(self) -> float:
        """About the rounding in the objective: that of each prediction, times its slope."""
        at, model = self.at, self.policy.model
        if self._noise is None or self._noise[0] is not at or self._noise[1] is not model:
            spread = 0.0 if model is None else float(model.diagonal() @ at.x.square())
            size = abs(at.value) + self.oracle.smoothing
            rounding = max(ROUNDING, self.oracle.rounding)
            self._noise = at, model, rounding * (size + at.cost(self.penalty) + math.sqrt(size * max(0.0, spread)))
        return self._noise[2]

    def search(self, whole: float = math.inf) -> LineSearch:
        return LineSearch(self.oracle, self.penalty, self.at, DEVIATIONS * self.noise(), whole)

    def step(self, whole: float, ahead: Callable[[Tensor, float], Ahead] | None = None) -> bool:
        """False if no model that the policy has gives a step that gains. The arguments are a LineSearch's."""
        while True:
            model = self.policy.model_at(self.oracle, self.at)
            path, search = model.propose(self.at, self.penalty), replace(self.search(whole), ahead=ahead)
            if not self._has_run_away(search, path) and (moved := self._move(search, path, model.straight)):
                self.take(moved)
                return True
            if self.oracle.insist():
                self.at = self.oracle.evaluate(self.at.x, True)
                self.oracle.insist()  # on the next try too
            elif self.oracle.rounding or not self.policy.discard():  # rounding is the first suspect
                return False

    def _has_run_away(self, search: LineSearch, path: Path) -> bool:
        """No loss is negative. An estimate that promises more than the whole objective may have no least point."""
        return self.at.is_estimate and not search.promise(path(1.0)) < search.total(self.at)

    def _move(self, search: LineSearch, path: Path, straight: bool) -> Move | None:
        if not straight:
            return search.backtrack(path)
        if self.oracle.smoothing and (move := search.backtrack(path, BARRIER_TRIES)):
            return move
        return search.along(path(1.0), extend=self.policy.is_true)

    def move_to(self, end: Tensor) -> float:
        """Returns the length of the step, which is 0 if it failed."""
        moved = self.search().along(end)
        if moved:
            self.take(moved)
        return moved.length if moved else 0.0

    def take(self, move: Move) -> None:
        step, change = move.end.x - self.at.x, move.end.gradient - self.at.gradient
        self.policy.learn(step, change, move.length, self.contraction(move.decrement))
        at = self.oracle.arrive(move.end)
        self._was_corrected = move.end.is_estimate and not at.is_estimate
        self.at, self.decrement = at, move.decrement

    def contraction(self, decrement: float) -> float:
        """Of a step that promises so much, or 0 where the errors of estimates would pass for those of the model."""
        if self._was_corrected or (self.at.is_estimate and decrement < CORRECTING * self.at.value):
            return 0.0
        return decrement / self.decrement if self.decrement else 1.0
