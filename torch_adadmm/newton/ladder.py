"""Buys as good a model of the curvature as the work so far justifies.

The rungs are an outline with secant pairs, a Hessian from a sample of rows, ever larger samples, and the exact Hessian.
A rung is bought once the run has spent about its price, so a cheap model that misleads costs a bounded factor.
"""

from collections.abc import Sequence

from torch import Tensor

from torch_adadmm.newton.models import MatrixModel, Model, SecantModel
from torch_adadmm.newton.oracle import Oracle, Point
from torch_adadmm.objectives.rows import PRODUCT_SPEED, Costs

ROUND_COST = 1e6  # of a round's calls and messages, in entries of a dense pass
ENTRY_COST = 10  # of each entry of a matrix that the master receives and solves with
VECTOR_COST = 150  # of each coordinate, in a round of the secant model
WORTH = 12  # rounds of the secant model that one Hessian is expected to save
MISMATCH = 0.1  # in the curvature along a step, from which a new Hessian gains
SLOW = 0.1  # the ratio of two decrements that shows the same
LEAST_CAUTION, MOST_CAUTION = 1e-6, 30.0


class Ladder:
    def __init__(self, typical: Tensor, max_matrix: int, quadratic: bool) -> None:
        self._whole_typical, self._max_matrix, self._quadratic = typical, max_matrix, quadratic
        self.caution, self.spent, self._boost = 1.0, 0.0, 1.0
        self.model: Model | None = None

    def price(self, oracle: Oracle, x: Tensor) -> None:
        """For a new working set."""
        costs, size = oracle.costs(x), len(x)
        self.shares: Sequence[float] = [each.weight for each in costs]
        most = Costs(*map(max, zip(*(vars(each).values() for each in costs), strict=True)))
        solving = size**2 * (ENTRY_COST + len(costs)) + size**3 / (12 * PRODUCT_SPEED)
        self.round = ROUND_COST + most.evaluation + VECTOR_COST * size
        self._sampled, self.exact = (ROUND_COST + cost + solving for cost in (most.sampled_hessian, most.exact_hessian))
        self.fits, self.model = size <= self._max_matrix, None
        self._typical, self._since, self._stale = oracle.restrict(self._whole_typical), 0.0, True

    @property
    def is_exact(self) -> bool:
        return isinstance(self.model, MatrixModel) and self._boost * self._sampled >= self.exact

    def model_at(self, oracle: Oracle, at: Point) -> Model:
        model = self.model
        if self.fits and (oracle.smoothing or self._sampled <= WORTH * self.round + self.spent / 2):
            boost = max(self._boost, self.spent / (8 * self._sampled))
            better = not self.is_exact and boost >= 2 * self._boost
            worn = self._stale and not self._quadratic and (oracle.smoothing or 4 * self._since >= self._sampled)
            if not isinstance(model, MatrixModel) or better or worn:
                self._boost = boost if better or model is None else self._boost
                self._boost = self._boost if self._boost >= 2 else 1.0
                model = MatrixModel(oracle.hessian(at.x, self.caution, self._boost), self._typical)
                self.spent, self._since = self.spent + min(self.exact, self._boost * self._sampled), 0.0
        elif not isinstance(model, SecantModel):
            model, self._rounds, self._due = SecantModel(oracle.outline(at.x, self.caution, None), len(at.x)), 0, 3
        elif self._rounds >= self._due and not self._quadratic:
            model.refresh(oracle.outline(at.x, self.caution, None))
            self._due *= 3
        self.model = model
        return model

    def learn(self, before: Point, after: Point, length: float, contraction: float) -> None:
        """After a step of this length, whose decrement was this share of the one before."""
        self.spent, self._since = self.spent + self.round, self._since + self.round
        self.heed(length)
        if self.model is None:
            return
        if isinstance(self.model, SecantModel):
            self._rounds += 1
        if not (self._quadratic and self.is_exact):
            mismatch = self.model.learn(after.x - before.x, after.gradient - before.gradient)
            self._stale = mismatch > MISMATCH or contraction > SLOW or length < 1
        if length < 0.3 and isinstance(self.model, MatrixModel) and not self.is_exact:
            self._boost, self.model = 4 * self._boost, None

    def heed(self, length: float) -> None:
        """A step that was cut short asks for more of the loss's stand-in curvature, and a full one for less."""
        if length >= 1:
            self.caution = self.caution / 4 if self.caution > LEAST_CAUTION else 0.0
        elif length < 0.5:
            self.caution = min(MOST_CAUTION, max(8 * self.caution, 1e-2))

    def keep(self) -> None:
        """The next step is to use the model as it is."""
        self._stale = False

    def discard(self) -> bool:
        """After a step that failed. False if there is nothing better to try."""
        fresh, exact, self.model = not self._since, self.is_exact, None
        if self.fits and not exact:
            self.spent, self._boost = max(self.spent, 2 * self._sampled), 4 * self._boost
            return True
        self._since = 0.0
        return not fresh
