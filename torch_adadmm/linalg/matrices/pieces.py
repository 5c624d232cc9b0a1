"""Dense rows that lie in several arrays on the host, such as mapped files. They are never joined."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate

import torch
from torch import Tensor

from torch_adadmm.linalg.matrices.base import Derive, Matrix
from torch_adadmm.linalg.matrices.dense import FRUGAL_COPY_SHARE, SMALL, DenseMatrix, Picked, total_of

Wrap = Callable[[Tensor], Matrix]


class Pieces(Matrix):
    """It works on one part of its rows at a time."""

    is_frugal = True

    def __init__(self, pieces: Sequence[Tensor], wrap: Wrap, device: torch.device) -> None:
        """`wrap` makes a matrix of rows that lie on the device."""
        self._pieces, self._wrap, self.device = pieces, wrap, device
        self._starts = [0, *accumulate(map(len, pieces))]
        self.shape, self.is_half = (self._starts[-1], pieces[0].shape[1]), pieces[0].itemsize == 2
        self.dtype = torch.float32 if self.is_half else pieces[0].dtype

    def _resident(self) -> Iterator[tuple[int, Tensor]]:
        """Runs of rows on the device, each with the number of its first. The next may overwrite one."""
        return zip(self._starts, self._pieces, strict=False)

    def _parts(self) -> Iterator[tuple[slice, Matrix]]:
        return ((slice(start, start + len(rows)), self._wrap(rows)) for start, rows in self._resident())

    def tiles(self, height: int, precise: bool) -> Iterator[tuple[slice, Matrix]]:
        for block, part in self._parts():
            yield from ((_within(block, rows), tile) for rows, tile in part.tiles(height, precise))

    def times(self, w: Tensor, precise: bool = False) -> Tensor:
        out = w.new_empty(*w.shape[:-1], self.shape[0], dtype=torch.float64)
        for block, part in self._parts():
            out[..., block] = part.times(w, precise)
        return out

    def transposed_times(self, r: Tensor, precise: bool = False) -> Tensor:
        return total_of(part.transposed_times(r[..., block], precise) for block, part in self._parts())

    def fused_gradient(self, w: Tensor, derive: Derive, precise: bool = False) -> Tensor:
        def gradient(block: slice, part: Matrix) -> Tensor:
            return part.fused_gradient(w, lambda products, rows: derive(products, _within(block, rows)), precise)

        return total_of(gradient(*each) for each in self._parts())

    def sums(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        pivot, (first, second) = self.pivot(weights), weights.new_zeros(2, self.shape[1])
        for block, part in self._parts():
            own, own_first, own_second = part.sums(weights[block])
            away = own - pivot
            moved = away * weights[block].sum()
            first += own_first + moved
            second += own_second + away * (2 * own_first + moved)
        return pivot, first, second

    def row_sizes(self, center: Tensor, scale: Tensor) -> Tensor:
        return torch.cat([part.row_sizes(center, scale) for _, part in self._parts()])

    def gram(
        self, weights: Tensor, center: Tensor, scale: Tensor, sample: Tensor | None = None, single: bool = False
    ) -> Tensor:
        if sample is not None:
            return super().gram(weights, center, scale, sample, single)
        return total_of(part.gram(weights[block], center, scale, None, single) for block, part in self._parts())

    def rows(self, index: Tensor) -> Tensor:
        index = index.cpu()
        owners = torch.bucketize(index, index.new_tensor(self._starts[1:]), right=True)
        rows = self._pieces[0].new_empty(len(index), self.shape[1])
        for owner in owners.unique().tolist():
            places = (owners == owner).nonzero()[:, 0]
            rows[places] = self._pieces[owner][index[places] - self._starts[owner]]
        return rows.to(self.device)

    def _may_copy(self, entries: int) -> bool:
        return entries <= max(SMALL, FRUGAL_COPY_SHARE * self.entries)

    def columns(self, index: Tensor) -> Matrix:
        if not self._may_copy(self.shape[0] * len(index)):
            return Picked(self, index)
        copy = torch.empty(self.shape[0], len(index), dtype=self._pieces[0].dtype, device=self.device)
        for start, rows in self._resident():
            torch.gather(rows, 1, index.expand(len(rows), -1), out=copy[start : start + len(rows)])
        return self._wrap(copy)

    def shifted(self, shift: Tensor) -> Matrix:
        return type(self)([piece - shift.cpu().to(self.dtype) for piece in self._pieces], self._wrap, self.device)

    def transposed(self) -> Matrix:
        return DenseMatrix(torch.cat(list(self._pieces)).to(self.device).T)  # only a shard of few rows is asked


def _within(block: slice, rows: slice) -> slice:
    """Some of a block's rows, among all."""
    return slice(block.start + (rows.start or 0), min(block.stop, block.start + (rows.stop or math.inf)))
