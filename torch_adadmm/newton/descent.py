import math
from dataclasses import dataclass

from torch import Tensor

from torch_adadmm.newton.ladder import Ladder
from torch_adadmm.newton.models import SecantModel
from torch_adadmm.newton.oracle import Oracle, Point
from torch_adadmm.newton.search import Search
from torch_adadmm.penalties.base import PiecewiseSmooth

ROUNDING = 1e-15


@dataclass
class Descent:
    """Steps on an oracle plus the penalty, with the ladder's model."""

    oracle: Oracle
    penalty: PiecewiseSmooth  # on the working set
    at: Point
    ladder: Ladder
    decrement: float = math.inf  # what the latest step promised

    def noise(self) -> float:
        """About the rounding in the objective: that of each prediction, times its slope."""
        at, model = self.at, self.ladder.model
        spread = 0.0 if model is None else float(model.diagonal() @ at.x.square())
        size = abs(at.value) + self.oracle.smoothing
        return ROUNDING * (size + self.penalty.value(at.x) + math.sqrt(size * max(0.0, spread)))

    def search(self, whole: bool) -> Search:
        return Search(self.oracle, self.penalty, self.at, 4 * self.noise(), whole)

    def step(self, whole: bool) -> bool:
        """False if no model that the ladder has gives a step that gains."""
        while True:
            model = self.ladder.model_at(self.oracle, self.at)
            path, search = model.propose(self.at, self.penalty), self.search(whole)
            if isinstance(model, SecantModel):
                moved = search.backtrack(path)
            else:
                moved = search.along(path(1.0), extend=self.ladder.is_exact)
            if moved:
                self.take(*moved, abs(search.promise(moved[0].x)) / moved[1])
                return True
            if not self.ladder.discard():
                return False

    def move_to(self, end: Tensor, whole: bool) -> float:
        """Returns the length of the step, which is 0 if it failed."""
        search = self.search(whole)
        moved = search.along(end)
        if moved:
            self.take(*moved, abs(search.promise(end)))
        return moved[1] if moved else 0.0

    def take(self, found: Point, length: float, decrement: float) -> None:
        self.ladder.learn(self.at, found, length, decrement / self.decrement if self.decrement else 1.0)
        self.at, self.decrement = found, decrement
