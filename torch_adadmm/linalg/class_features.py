"""The map from a working set's coordinates, each a class and a column, to the predictions of every class."""

from collections.abc import Iterable, Iterator
from itertools import combinations

import torch
from torch import Tensor

from torch_adadmm import work
from torch_adadmm.linalg.factor import MAX_DENSE_MATRIX
from torch_adadmm.linalg.features import Features
from torch_adadmm.linalg.layout import flattened
from torch_adadmm.linalg.lazy import Lazy
from torch_adadmm.linalg.matrices.base import BLOCK_ENTRIES, Derive
from torch_adadmm.linalg.matrices.csr import Csr
from torch_adadmm.linalg.sketch import Sketch, sample_size

FEW_CLASSES = 4  # sparse data with more is cheaper class by class than on the columns of all
MAX_PAIRS = 66  # of classes. With more, dense data does without the curvature between classes, which is small by then.


def complements(shares: Tensor) -> Tensor:
    """Each class's others, summed. For the likeliest, subtracting would cancel."""
    place = shares.argmax(0, keepdim=True)
    others = shares.scatter(0, place, 0)
    beside = others.sum(0, keepdim=True)
    return torch.sub(shares.sum(0), shares, out=others).scatter_(0, place, beside)


class ClassFeatures:
    def __init__(self, whole: Features, classes: int, coordinates: Tensor | None, typical: Tensor) -> None:
        """`typical` has an entry for each column of `whole`."""
        numbers = torch.arange(classes * whole.size, device=typical.device).view(classes, -1)
        places = flattened(numbers, whole.intercept)[slice(None) if coordinates is None else coordinates]
        self._classes, self._features, self.owners = classes, whole, places // whole.size
        self._columns = places - self.owners * whole.size
        if coordinates is not None:
            used, self._columns = self._columns.unique(return_inverse=True)
            self._features, typical = whole.restricted(used[used < len(whole.scale)]), typical[used]
        self._places = self.owners * self._features.size + self._columns  # in a stack with a row for each class
        self.size, self.typical, self._column_typical = len(places), typical[self._columns], typical
        self._is_sparse = isinstance(self._features.matrix, Csr)
        self._apart = self._is_sparse and coordinates is not None and classes > FEW_CLASSES

    @Lazy
    def _members(self) -> list[Tensor]:
        return [(self.owners == k).nonzero()[:, 0] for k in range(self._classes)]

    def _own(self, members: Tensor) -> Features:
        columns = self._columns[members]
        return self._features.restricted(columns[columns < len(self._features.scale)])

    @Lazy
    def _parts(self) -> list[Features]:
        return list(map(self._own, self._members))

    def times(self, x: Tensor, precise: bool = False) -> Tensor:
        if self._apart:
            return torch.stack(
                [part.times(x[at], precise) for part, at in zip(self._parts, self._members, strict=True)]
            )
        return self._features.times(self._stack(x), precise)

    def _stack(self, x: Tensor) -> Tensor:
        return x.new_zeros(self._classes * self._features.size).index_copy_(0, self._places, x).view(self._classes, -1)

    def fused_gradient(self, x: Tensor, derive: Derive, precise: bool) -> Tensor:
        return self._features.fused_gradient(self._stack(x), derive, precise).flatten()[self._places]

    def by_blocks(self, x: Tensor, known: Tensor | None, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        """Some rows and their predictions, unless all are `known`. Those of dense rows are never all held at once."""
        if self._is_sparse:
            yield slice(None), self.times(x, dtype == torch.float64) if known is None else known
        elif known is not None:
            for block in self._features.matrix.blocks(outputs=self._classes):
                yield block, known[:, block].to(dtype)
        else:
            stack = self._stack(x).to(dtype)
            work.charge(2 * self._features.matrix.product_seconds(self._classes))
            for block, rows in self._features.row_blocks(outputs=self._classes):
                yield block, stack @ rows.to(dtype).T

    def diagonal_and_border(self, blocks: Iterable[tuple[slice, Tensor]]) -> tuple[Tensor, Tensor]:
        """Of the Hessian, from blocks of rows that have a row of weighted curvatures for each class."""
        if self._is_sparse:
            ((_, curvatures),) = blocks
            return self.diagonal(curvatures), self.transposed_times(curvatures)
        features = self._features
        work.charge(5 * features.matrix.product_seconds(self._classes))
        squares, border = self.typical.new_zeros(2, self._classes, features.size)
        for block, curvatures in blocks:
            rows = features.rows(torch.arange(block.start, block.stop, device=border.device)).to(curvatures.dtype)
            border += curvatures @ rows
            squares += curvatures @ rows.square_()
        return squares.flatten()[self._places], border.flatten()[self._places]

    def transposed_times(self, r: Tensor, precise: bool = False) -> Tensor:
        if not self._apart:
            return self._features.transposed_times(r, precise).flatten()[self._places]
        slope = r.new_empty(self.size)
        for part, at, row in zip(self._parts, self._members, r, strict=True):
            slope[at] = part.transposed_times(row, precise)
        return slope

    def rows(self, chosen: Tensor | None) -> Iterator[tuple[slice, Tensor]]:
        """Blocks of rows, with the column of each chosen coordinate."""
        used, places = (self._columns if chosen is None else self._columns[chosen]).unique(return_inverse=True)
        width = len(self._features.scale)
        features = self._features if len(used) == self._features.size else self._features.restricted(used[used < width])
        for block, rows in features.row_blocks(BLOCK_ENTRIES // self._classes):
            yield block, rows[:, places]

    def term_sizes(self, x: Tensor) -> Tensor:
        """As for one class, with the largest coefficient that any class has."""
        return self._features.term_sizes(
            x.new_zeros(self._features.size).scatter_reduce_(0, self._columns, x.abs(), "amax")
        )

    def costs(self) -> tuple[Features, int]:
        """The columns in use, and for how many classes a pass multiplies by them."""
        return self._features, 1 if self._apart else self._classes

    @work.charged(lambda features, curvatures: 4 * features._features.matrix.product_seconds(len(curvatures)))
    def diagonal(self, curvatures: Tensor) -> Tensor:
        """Of the Hessian, given a row of weighted curvatures for each class."""
        if self._apart:
            out = curvatures.new_empty(self.size)
            for part, at, row in zip(self._parts, self._members, curvatures, strict=True):
                out[at] = part.gram_diagonal(row)
            return out
        if self._is_sparse:
            return torch.cat([self._features.gram_diagonal(row) for row in curvatures])[self._places]
        total = curvatures.new_zeros(self._classes, self._features.size)
        for block, rows in self._features.row_blocks():
            total.addmm_(curvatures[:, block], rows.square_())
        return total.flatten()[self._places]

    def hessian(self, shares: Tensor, weights: Tensor, full: bool, sketched: bool) -> Tensor:
        """Σ over pairs of classes of (eₖ − eₗ)(eₖ − eₗ)ᵀ ⊗ Aᵀ·diag(weight·pₖ·pₗ)·A, or its diagonal."""
        work.charge(work.vectors(10, shares.numel()) + full * work.vectors(self._classes**2, self.size))
        few_pairs = self._classes * (self._classes - 1) <= 2 * MAX_PAIRS and self._features.size <= MAX_DENSE_MATRIX
        if full and few_pairs and not self._apart:
            return self._by_pairs(shares, weights, sketched)
        alone = complements(shares).mul_(shares).mul_(weights)
        if not full:
            return self.diagonal(alone)
        hessian = self._between(shares, weights) if self._is_sparse else shares.new_zeros(self.size, self.size)
        for k, at in enumerate(self._members):
            hessian[at[:, None], at] = (self._parts[k] if self._apart else self._own(at)).gram(alone[k])
        return hessian

    def _by_pairs(self, shares: Tensor, weights: Tensor, sketched: bool) -> Tensor:
        hessian = shares.new_zeros(self.size, self.size)
        rows = sample_size(self._features, quadratic=False) if sketched else None
        source = Sketch(self._features, self._column_typical, rows) if rows else self._features
        for pair in combinations(range(self._classes), 2):
            gram = source.gram(shares[pair[0]] * shares[pair[1]] * weights)
            for one in (self._members[k] for k in pair):
                for other in (self._members[k] for k in pair):
                    part = gram[self._columns[one, None], self._columns[other]]
                    hessian[one[:, None], other] += part if one is other else -part
        return hessian

    @Lazy
    def _spread(self) -> Csr:
        """The data's column for each coordinate, and a column of ones for an intercept."""
        matrix = self._features.matrix
        assert isinstance(matrix, Csr)
        return matrix.spread(self._columns)

    def _between(self, shares: Tensor, weights: Tensor) -> Tensor:
        """−BᵀWB, where B has each coordinate's column times its class's p. It is right between two classes."""
        features = self._features
        scale, center = (
            torch.cat([v, v.new_full((1,), last)])[self._columns]
            for v, last in ((features.scale, 1), (features.center, 0))
        )
        work.charge(features.matrix.gram_seconds(len(weights), self.size) * (self.size / features.size) ** 2)
        gram = self._spread.scaled(shares, self.owners).gram(weights, 0 * scale, scale)[:-1, :-1]
        if features.intercept:  # centring moves a little of each coefficient into its class's intercept
            intercepts, shift = self.size - self._classes + self.owners, center * scale
            gram.addcmul_(gram[:, intercepts], shift, value=-1)
            gram.addcmul_(gram[intercepts], shift[:, None], value=-1)
        return gram.neg_()
