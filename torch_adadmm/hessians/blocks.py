"""Which columns the dense block of an L-BFGS model takes, and when it is formed anew."""

from functools import partial

from torch import Tensor

from torch_adadmm.hessians.cost_model import CostModel
from torch_adadmm.hessians.secant import SecantModel
from torch_adadmm.oracle.oracle import Oracle
from torch_adadmm.oracle.row_requests import FormBlockDiagonal

BLOCK_ROUNDS = 5  # that a dense block is expected to save
FIRST_RENEWAL = 3  # a step's number
RENEWAL = 2.5  # the ratio of each such number to the last: the Hessian settles as steps shrink


class BlockPolicy:
    """For one model on one working set."""

    def __init__(self, model: SecantModel, costs: CostModel, intercepts: int) -> None:
        self.model, self._costs, self._intercepts = model, costs, intercepts
        self._due, self._formed_at, self._price = FIRST_RENEWAL, 0, 0.0
        self._width = (costs.size - intercepts) // max(1, costs.most.outputs)

    def is_due(self, steps: int) -> bool:
        """Once its time has come, and the steps since the last have cost twice its price."""
        return steps >= self._due and (steps - self._formed_at) * self._costs.round > 2 * self._price

    def request(
        self, oracle: Oracle, x: Tensor, damping: float, merit: Tensor, with_block: bool, single: bool
    ) -> FormBlockDiagonal:
        """The block takes the columns of the most merit."""
        size = self._block_size(with_block)
        return FormBlockDiagonal(
            oracle.place(x), damping, self._columns(oracle, x, merit, size) if size else None, single
        )

    def form(self, oracle: Oracle, request: FormBlockDiagonal, with_block: bool, steps: int) -> None:
        self._formed_at, self._price = steps, self._costs.block(self._block_size(with_block), self._width)
        self._due = max(FIRST_RENEWAL, int(RENEWAL * steps))
        self.model.renew(partial(oracle.blocks, request))

    def _block_size(self, with_block: bool) -> int:
        return self._costs.block_size(self._width, BLOCK_ROUNDS * self._costs.round) if with_block else 0

    def _columns(self, oracle: Oracle, x: Tensor, merit: Tensor, size: int) -> Tensor | None:
        sparse = self._costs.is_sparse
        if sparse and oracle.coordinates is not None:  # many of a working set's zeros will stay 0
            merit = merit * (x != 0)
        merit = merit[: len(merit) - self._intercepts].view(self._costs.most.outputs, -1).sum(0)
        block = merit.topk(size, sorted=False).indices.sort().values
        block = block[merit[block] > 0] if sparse else block
        return block if len(block) else None
