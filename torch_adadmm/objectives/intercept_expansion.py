"""A softmax's expansion along its intercepts alone, which is what a large model's proof needs.

Such a step shifts all rows' predictions alike. So it takes one pass, block by block, and holds no row's predictions.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.linalg.lazy import Lazy
from torch_adadmm.linalg.matrices.base import Derive
from torch_adadmm.objectives.rows import MARGIN, Corrected, Expansion
from torch_adadmm.objectives.softmax_expansion import (
    corrected_plane,
    corrected_rows,
    growth_of,
    log_shares,
    residuals_of,
)

FLUSHED = 1e-15  # a smaller probability counts as 0 in single precision, where its products are subnormal and slow


@dataclass
class InterceptExpansion(Expansion):
    outputs: Tensor  # whose intercepts move
    classes: int
    target: Tensor
    weights: Tensor
    blocks: Callable[[], Iterable[tuple[slice, Tensor]]]  # of rows, with their predictions in either precision
    whole_pass: Callable[[Derive], Tensor]  # at the same point, in double precision
    term_sizes: Callable[[Tensor], Tensor]
    _pins: list[Tensor] = field(default_factory=list)

    def _shift(self, step: Tensor) -> Tensor:
        return step.new_zeros(self.classes).index_copy_(0, self.outputs, step)[:, None]

    def _logs(self, t: Tensor, weights: Tensor) -> Tensor:
        logs = log_shares(t)
        for shift in self._pins:
            growth = growth_of(shift.expand_as(t), logs.exp(), weights)
            logs = log_shares(logs.masked_fill(growth < -MARGIN, -torch.inf))
        return logs

    @Lazy
    def _sums(self) -> tuple[Tensor, Tensor, Tensor]:
        """Of each class, the slope and the squares of its terms; and the weight between each two classes."""
        slope, squares = self.weights.new_zeros(2, self.classes)
        between = slope.new_zeros(self.classes, self.classes)
        for rows, t in self.blocks():
            work.charge(work.vectors(20, 0) + t.numel() * (work.ROW + work.PRODUCT * self.classes))
            weights = self.weights[rows].to(t.dtype)
            shares = self._logs(t, weights).exp_()
            residuals = residuals_of(shares, self.target[:, rows], weights)
            slope += residuals.sum(1)
            squares += residuals.square_().sum(1)
            shares = shares if t.dtype == torch.float64 else torch.threshold_(shares, FLUSHED, 0)
            between += (shares * weights) @ shares.T
        return slope, squares, (between + between.T).fill_diagonal_(0) / 2

    def slope(self) -> Tensor:
        return self._sums[0][self.outputs]

    def slope_sizes(self) -> Tensor:
        return (len(self.weights) * self._sums[1][self.outputs]).sqrt()

    def gram(self) -> Tensor:
        """It is a graph's Laplacian. Built as one, its small eigenvalues keep the digits that the weights have."""
        between = self._sums[2]
        return (between.sum(1).diag() - between)[self.outputs[:, None], self.outputs]

    def roots(self) -> Iterator[Tensor]:
        """A row for each edge of that graph."""
        roots, units = self._sums[2].sqrt(), self.weights.new_ones(self.classes).diag()[:, self.outputs]
        return (roots[k, :k, None] * (units[k] - units[:k]) for k in range(1, self.classes))

    def pin(self, step: Tensor) -> None:
        self._pins.append(self._shift(step))

    def corrected(self, step: Tensor, end: Tensor, shift: float) -> Corrected:
        change, sizes, sums = self._shift(step), self.term_sizes(end) + shift, step.new_zeros(4)

        def derive(t: Tensor, rows: slice) -> Tensor:
            work.charge(work.vectors(40, 0) + 3 * work.ROW * t.numel())
            weights = self.weights[rows]
            logs = self._logs(t, weights)
            residuals, found = corrected_rows(
                logs, change.expand_as(t), t + change, self.target[:, rows], weights, sizes[rows]
            )
            sums.add_(found)
            return residuals

        return corrected_plane(self.whole_pass(derive), sums)
