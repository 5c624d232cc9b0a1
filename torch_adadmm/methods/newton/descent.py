import math
from dataclasses import dataclass

from torch import Tensor

from torch_adadmm.hessians.policy import HessianPolicy
from torch_adadmm.hessians.secant import SecantModel
from torch_adadmm.methods.newton.line_search import Move, Search
from torch_adadmm.oracle.oracle import Oracle, Point
from torch_adadmm.penalties.base import PiecewiseSmooth

ROUNDING = 1e-15


@dataclass
class Descent:
    """Steps on an oracle plus the penalty, with the ladder's model."""

    oracle: Oracle
    penalty: PiecewiseSmooth  # on the working set
    at: Point
    ladder: HessianPolicy
    decrement: float = math.inf  # what the latest step promised
    _noise: tuple[Point, object, float] | None = None

    def noise(self) -> float:
        """About the rounding in the objective: that of each prediction, times its slope."""
        at, model = self.at, self.ladder.model
        if self._noise is None or self._noise[0] is not at or self._noise[1] is not model:
            spread = 0.0 if model is None else float(model.diagonal() @ at.x.square())
            size = abs(at.value) + self.oracle.smoothing
            self._noise = at, model, ROUNDING * (size + at.cost(self.penalty) + math.sqrt(size * max(0.0, spread)))
        return self._noise[2]

    def search(self, whole: float = math.inf) -> Search:
        return Search(self.oracle, self.penalty, self.at, 4 * self.noise(), whole)

    def step(self, whole: float) -> bool:
        """False if no model that the ladder has gives a step that gains."""
        while True:
            model = self.ladder.model_at(self.oracle, self.at)
            path, search = model.propose(self.at, self.penalty), self.search(whole)
            if isinstance(model, SecantModel):
                moved = search.backtrack(path)
            else:
                moved = search.along(path(1.0), extend=self.ladder.is_exact)
            if moved:
                self.take(moved)
                return True
            if not self.ladder.discard():
                return False

    def move_to(self, end: Tensor) -> float:
        """Returns the length of the step, which is 0 if it failed."""
        moved = self.search().along(end)
        if moved:
            self.take(moved)
        return moved.length if moved else 0.0

    def take(self, move: Move) -> None:
        contraction = move.decrement / self.decrement if self.decrement else 1.0
        remaining = move.decrement / (abs(move.end.value) + move.end.cost(self.penalty) or 1.0)
        self.ladder.learn(self.at, move.end, move.length, contraction, remaining)
        self.at, self.decrement = move.end, move.decrement
