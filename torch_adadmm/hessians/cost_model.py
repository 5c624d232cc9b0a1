"""What each model of the Hessian costs, in a CPU's entries of a dense pass. The slowest worker sets each price."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch_adadmm.linalg.rates import CPU, Rates
from torch_adadmm.linalg.sketch import ROWS_PER_COLUMN
from torch_adadmm.objectives.rows import PRODUCT_SPEED, Costs, pair_cost

ROUND_COST = 1e6  # of a round's calls and messages
ENTRY_COST = 10  # of each entry of a matrix that the master receives and solves with
VECTOR_COST = 80  # of each coordinate, in a round of L-BFGS
COLUMN_COST = 2e4  # of the factors of one solve on a GPU, where each column waits for the one before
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
    master: Rates = CPU
    crossing: float = 0.0  # of one number from each worker to the master

    @classmethod
    def of(cls, costs: Sequence[Costs], size: int, master: Rates = CPU, has_links: bool = False) -> "CostModel":
        most = Costs(*map(max, zip(*(vars(each).values() for each in costs), strict=True)))
        most = replace(most, rates=min(each.rates for each in costs))
        stays = master != CPU and not has_links  # else a number crosses at about the speed of the host's memory
        crossing, calls = len(costs) / (master.stream if stays else 1), ROUND_COST / most.rates.calls
        factor = size**3 / (12 * PRODUCT_SPEED) / master.double + (master != CPU) * COLUMN_COST * size
        solving = calls + size**2 * (ENTRY_COST / master.stream + crossing) + factor
        one = calls + most.evaluation + size * (VECTOR_COST / master.stream + (master != CPU) * crossing)
        shares = [each.weight for each in costs]
        return cls(
            most, size, shares, one, solving + most.sampled_hessian, solving + most.exact_hessian, master, crossing
        )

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
        products = rows * size**2 / (4 * PRODUCT_SPEED) / most.rates.single
        gram = size and min(products, pair_cost(most.rates) * most.pairs * (size / width) ** 0.25)
        factors = 1 + (most.outputs > 1 and size < width)
        entries = size**2 * (2 * ENTRY_COST / self.master.stream + self.crossing)
        return gram + factors * (entries + size**3 / (12 * PRODUCT_SPEED) / self.master.double)

    def _affords(self, size: int, width: int, budget: float) -> bool:
        """Its solves must not outweigh a round either."""
        solves = size**2 * ((PART_BLOCK if size < width else 1) + self.most.outputs / 8) / self.master.stream
        return self.block(size, width) <= budget and solves <= self.round
