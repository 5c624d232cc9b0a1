"""What each model of the Hessian costs, in entries of a dense pass. The slowest worker sets each price."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch_adadmm.linalg.sketch import ROWS_PER_COLUMN
from torch_adadmm.objectives.rows import PRODUCT_SPEED, SPARSE_COST, Costs

ROUND_COST = 1e6  # of a round's calls and messages
ENTRY_COST = 10  # of each entry of a matrix that the master receives and solves with
VECTOR_COST = 80  # of each coordinate, in a round of L-BFGS
PART_BLOCK = 4  # a block on some of the columns saves fewer rounds, so its solves count this many times
FACES = 10  # QR factorisations in an exact step
WIDEST_BLOCK = 3000  # if it takes all columns
BLOCK_SIZES = (2000, 1400, 1000, 700, 500, 350, 250)


@dataclass(frozen=True)
class CostModel:
    most: Costs
    size: int  # of the working set
    shares: Sequence[float]  # each worker's, of the rows
    round: float
    sampled: float  # a Hessian from a sample of rows, and its solves
    exact: float

    @classmethod
    def of(cls, costs: Sequence[Costs], size: int) -> "CostModel":
        most = Costs(*map(max, zip(*(vars(each).values() for each in costs), strict=True)))
        solving = ROUND_COST + size**2 * (ENTRY_COST + len(costs)) + size**3 / (12 * PRODUCT_SPEED)
        exact = solving + most.exact_hessian
        one = ROUND_COST + most.evaluation + VECTOR_COST * size
        return cls(most, size, [each.weight for each in costs], one, solving + most.sampled_hessian, exact)

    @property
    def rows(self) -> int:
        return len(self.shares) * self.most.rows

    @property
    def exact_step(self) -> float:
        return self.exact + self.step_on_root(self.size)

    def step_on_root(self, size: int) -> float:
        """What the Hessian's triangular root adds to an exact step along so many coordinates."""
        return self.most.root * (size / self.size) ** 2 + FACES * size**3 / PRODUCT_SPEED

    def with_solves_of(self, price: float) -> "CostModel":
        """Where each matrix costs the master so much more."""
        return replace(self, sampled=self.sampled + price, exact=self.exact + price)

    @property
    def is_sparse(self) -> bool:
        return self.most.pairs < math.inf

    def block_size(self, width: int, budget: float) -> int:
        """The most columns that a dense block can take for this price. Of dense ones it takes all or none."""
        sizes = [size for size in BLOCK_SIZES if size < width] if self.is_sparse else []
        sizes = [width, *sizes] if width <= WIDEST_BLOCK else sizes
        return next((size for size in sizes if self.most.outputs and self._affords(size, width, budget)), 0)

    def block(self, size: int, width: int) -> float:
        """Of a dense block on so many of the columns."""
        most = self.most
        rows = most.rows if self.is_sparse else min(most.rows, 2 * ROWS_PER_COLUMN[0] * size)
        gram = size and min(rows * size**2 / (4 * PRODUCT_SPEED), SPARSE_COST * most.pairs * (size / width) ** 0.25)
        factors = 1 + (most.outputs > 1 and size < width)
        return gram + factors * (size**2 * (2 * ENTRY_COST + len(self.shares)) + size**3 / (12 * PRODUCT_SPEED))

    def _affords(self, size: int, width: int, budget: float) -> bool:
        """Its solves must not outweigh a round either."""
        solves = size**2 * ((PART_BLOCK if size < width else 1) + self.most.outputs / 8)
        return self.block(size, width) <= budget and solves <= self.round
