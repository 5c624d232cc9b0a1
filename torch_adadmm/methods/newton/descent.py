import math
from dataclasses import dataclass, replace
from typing import cast

from torch import Tensor

from torch_adadmm.hessians.policy import HessianPolicy
from torch_adadmm.methods.newton.line_search import LineSearch, Move
from torch_adadmm.objectives.base import Plane
from torch_adadmm.oracle.oracle import Oracle, Point
from torch_adadmm.penalties.base import PiecewiseSmooth

ROUNDING = 1e-15  # relative, of one prediction
DEVIATIONS = 4  # of the rounding, by which two objectives must differ to be told apart


@dataclass
class Descent:
    """The current point, and steps from it on the policy's model."""

    oracle: Oracle
    penalty: PiecewiseSmooth  # on the working set
    at: Point
    policy: HessianPolicy
    decrement: float = math.inf  # what the latest step promised
    _noise: tuple[Point, object, float] | None = None

    def point(self) -> Tensor:
        """On all coordinates."""
        return self.oracle.embed(self.at.x)

    def whole_plane(self) -> Plane:
        """The tangent along all coordinates. It takes a round unless the latest step has asked for it."""
        if self.at.plane is None:
            self.at = self.oracle.evaluate(self.at.x, True)
        return cast(Plane, self.at.plane)

    def restrict_to(self, coordinates: Tensor | None) -> None:
        """Changes the working set."""
        point, slope = self.point(), self.whole_plane().slope
        self.oracle = oracle = replace(self.oracle, coordinates=coordinates)
        x, gradient = (v if coordinates is None else v[coordinates] for v in (point, slope))
        self.at = replace(self.at, x=x, gradient=gradient)
        self.policy.begin_set(oracle, x)

    def noise(self) -> float:
        """About the rounding in the objective: that of each prediction, times its slope."""
        at, model = self.at, self.policy.model
        if self._noise is None or self._noise[0] is not at or self._noise[1] is not model:
            spread = 0.0 if model is None else float(model.diagonal() @ at.x.square())
            size = abs(at.value) + self.oracle.smoothing
            self._noise = at, model, ROUNDING * (size + at.cost(self.penalty) + math.sqrt(size * max(0.0, spread)))
        return self._noise[2]

    def search(self, whole: float = math.inf) -> LineSearch:
        return LineSearch(self.oracle, self.penalty, self.at, DEVIATIONS * self.noise(), whole)

    def step(self, whole: float) -> bool:
        """False if no model that the policy has gives a step that gains."""
        while True:
            model = self.policy.model_at(self.oracle, self.at)
            path, search = model.propose(self.at, self.penalty), self.search(whole)
            moved = search.along(path(1.0), extend=self.policy.is_exact) if model.straight else search.backtrack(path)
            if moved:
                self.take(moved)
                return True
            if not self.policy.discard():
                return False

    def move_to(self, end: Tensor) -> float:
        """Returns the length of the step, which is 0 if it failed."""
        moved = self.search().along(end)
        if moved:
            self.take(moved)
        return moved.length if moved else 0.0

    def take(self, move: Move) -> None:
        contraction = move.decrement / self.decrement if self.decrement else 1.0
        self.policy.learn(move.end.x - self.at.x, move.end.gradient - self.at.gradient, move.length, contraction)
        self.at, self.decrement = move.end, move.decrement
