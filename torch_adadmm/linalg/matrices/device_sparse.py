"""A sparse matrix on a GPU. Its entries go there once, and every part or form of it is made there."""

from itertools import pairwise

import torch
from torch import Tensor

from torch_adadmm.linalg.lazy import Lazy
from torch_adadmm.linalg.matrices.base import Matrix, middles_of
from torch_adadmm.linalg.matrices.csr import PIECES, Csr, csr_tensor, index_type, pieces_of, with_values

BLOCK_PAIRS = 2**22  # at a time, at the least, which takes some 300 MB
DENSE_SPEED = 256  # a product in a dense block is taken to be this many times as cheap as a scattered one. Not timed.


def runs(starts: Tensor, lengths: Tensor, total: int) -> tuple[Tensor, Tensor]:
    """Of the ranges from each start, end to end: which range each member is of, and the member."""
    owners = torch.repeat_interleave(lengths, output_size=total)
    return owners, torch.arange(total, device=starts.device).add_((starts + lengths - lengths.cumsum(0))[owners])


def assembled(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """CSR from distinct entries, of which those of one row come in the order of their columns."""
    rows, order = rows.sort(stable=True)
    starts = torch.searchsorted(rows, torch.arange(shape[0] + 1, dtype=rows.dtype, device=rows.device))
    index = index_type(len(values), shape)
    return csr_tensor(starts.to(index), columns[order].to(index), values[order], shape)


class DeviceSparse(Csr):
    def __init__(self, forward: Tensor) -> None:
        self._forward, self.shape = forward, (forward.shape[0], forward.shape[1])
        self._starts, self._columns, self._values = forward.crow_indices(), forward.col_indices(), forward.values()
        self.dtype, self.device = forward.dtype, forward.device

    @property
    def entries(self) -> int:
        return len(self._values)

    @Lazy
    def pairs(self) -> float:
        return float(self._starts.diff().double().square_().sum()) / 2

    @property
    def dense(self) -> bool:  # type: ignore[override]
        """Crowded rows have a Hessian as dense ones do: from a sample, and in single precision where that is safe."""
        return bool(2 * DENSE_SPEED * self.pairs > self.shape[0] * self.shape[1] ** 2)

    def _row_of_entries(self) -> Tensor:
        return torch.repeat_interleave(self._starts.diff().long(), output_size=self.entries)

    @Lazy
    def _backward(self) -> Tensor:
        """A counting sort, piece by piece."""
        pieces, counts = pieces_of(self._forward), self._starts.new_zeros(self.shape[1] + 1)
        if len(pieces) == 1:
            return self._sorted_by_column()
        for piece in pieces:
            counts[1:].index_add_(0, piece.col_indices(), counts.new_ones(1).expand(len(piece.values())))
        starts = counts.cumsum(0, dtype=counts.dtype)
        free, top = starts[:-1].long(), 0
        rows, values = torch.empty_like(self._columns), torch.empty_like(self._values)
        for piece in pieces:
            turned = DeviceSparse(piece)._sorted_by_column()
            lengths = turned.crow_indices().diff().long()
            places = runs(free, lengths, len(turned.values()))[1]
            rows[places], values[places] = (turned.col_indices() + top).to(rows.dtype), turned.values()
            free, top = free + lengths, top + len(piece)
        return csr_tensor(starts, rows, values, self.shape[::-1])

    def _sorted_by_column(self) -> Tensor:
        return assembled(self._columns, self._row_of_entries(), self._values, self.shape[::-1])

    def transposed(self) -> "DeviceSparse":
        return DeviceSparse(self._backward)

    def _gathered(self, index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The entries of some rows: each one's place in the index, its column and its value."""
        starts = self._starts[index].long()
        lengths = self._starts[index + 1] - starts
        rows, entries = runs(starts, lengths, int(lengths.sum()))
        return rows, self._columns[entries].long(), self._values[entries]

    def rows(self, index: Tensor) -> Tensor:
        rows, columns, values = self._gathered(index)
        return values.new_zeros(len(index), self.shape[1]).index_put_((rows, columns), values)

    def middles(self, sample: Tensor) -> tuple[Tensor, Tensor]:
        """Both are 0 for a column that is mostly gaps, so only the others are made dense."""
        some = DeviceSparse(assembled(*self._gathered(sample), (len(sample), self.shape[1])))
        filled = (2 * some._backward.crow_indices().diff() > len(sample)).nonzero()[:, 0]
        rows = some.transposed().rows(filled).T
        found = rows.new_zeros(2, self.shape[1], dtype=torch.float64).index_copy_(
            1, filled, torch.stack(middles_of(rows))
        )
        return found[0], found[1]

    def pivot(self, weights: Tensor) -> Tensor:
        """As a product, since the host would have to wait for the length of the row."""
        chosen = torch.zeros_like(weights).index_fill_(0, weights.argmax(0, keepdim=True), 1)
        return self.transposed_times(chosen)

    def columns(self, index: Tensor) -> "DeviceSparse":
        numbers = torch.arange(len(index), dtype=self._columns.dtype, device=self.device)
        place = self._columns.new_full((self.shape[1],), -1).index_copy_(0, index, numbers)
        lengths, columns, values = [self._starts[:1]], [], []
        for piece in pieces_of(self._forward):
            new = place.index_select(0, piece.col_indices())
            kept = (new >= 0).nonzero()[:, 0]
            lengths.append(torch.searchsorted(kept, piece.crow_indices().long()).diff())
            columns.append(new[kept])
            values.append(piece.values()[kept])
        starts = torch.cat(lengths).cumsum(0, dtype=place.dtype)
        return DeviceSparse(csr_tensor(starts, torch.cat(columns), torch.cat(values), (self.shape[0], len(index))))

    def spread(self, index: Tensor) -> Csr:
        (height, width), ones = self.shape, self._values.new_ones(self.shape[0])
        rows = torch.cat([self._row_of_entries(), torch.arange(height, device=self.device)])
        columns = torch.cat([self._columns, self._columns.new_full((height,), width)])
        bordered = assembled(rows, columns, torch.cat([self._values, ones]), (height, width + 1))
        columns, rows, values = DeviceSparse(bordered).transposed()._gathered(index)
        return DeviceSparse(assembled(rows, columns, values, (height, len(index))))

    def scaled(self, factors: Tensor, owners: Tensor) -> Csr:
        values = self._values * factors[owners[self._columns], self._row_of_entries()]
        return DeviceSparse(with_values(self._forward, values))

    def shifted(self, shift: Tensor) -> Matrix:
        (height, width), moved = self.shape, shift.nonzero()[:, 0]
        filled = torch.arange(height, device=self.device)[:, None] * width + moved
        cells = torch.cat([self._row_of_entries() * width + self._columns, filled.flatten()])
        cells, places = cells.unique(return_inverse=True)
        values = torch.cat([self._values.double(), -shift[moved].repeat(height)])
        values = values.new_zeros(len(cells)).index_add_(0, places, values)
        return DeviceSparse(assembled(cells // width, cells % width, values, self.shape))

    def gram(
        self, weights: Tensor, center: Tensor, scale: Tensor, sample: Tensor | None = None, single: bool = False
    ) -> Tensor:
        """From the pairs of entries that share a row, unless the rows are crowded. It is centred afterwards."""
        if sample is not None or self.dense:
            return super().gram(weights, center, scale, sample, single)
        width = len(center)
        total, ends = weights.new_zeros(width + 1, width + 1), self._starts[1:].long()
        for start, stop, count in self._blocks_of_pairs:
            entries = torch.arange(start, stop, device=self.device)
            rows = torch.searchsorted(ends, entries, right=True)
            first, second = runs(entries, ends[rows] - entries, count)
            products = (weights[rows] * self._values[start:stop])[first].mul_(self._values[second])
            cells = self._columns[start:stop].long()[first].mul_(width + 1).add_(self._columns[second])
            total.view(-1).index_add_(0, cells, products)
        total[:-1, -1], total[-1, -1] = self.transposed_times(weights, precise=True), weights.sum()
        total += total.triu(1).T
        total[:-1] -= center.outer(total[-1])
        total[:, :-1] -= total[:, -1].outer(center)
        scale = torch.cat([scale, scale.new_ones(1)])
        return total.mul_(scale).mul_(scale[:, None])

    @Lazy
    def _blocks_of_pairs(self) -> list[tuple[int, int, int]]:
        """Whole rows: their first entry, the entry after their last, and their pairs, each entry with itself too."""
        lengths = self._starts.diff().long()
        before = torch.cat([lengths.new_zeros(1), (lengths * (lengths + 1) // 2).cumsum(0)])
        total = int(self.pairs + self.entries / 2)
        size = max(BLOCK_PAIRS, self.entries // (4 * PIECES))
        marks = torch.arange(0, total + size, size, device=self.device).clamp_(max=total)
        cuts = torch.searchsorted(before, marks)
        bounds = torch.stack([self._starts[cuts].long(), before[cuts]], 1).tolist()
        return [(start, stop, due - done) for (start, done), (stop, due) in pairwise(bounds)]
