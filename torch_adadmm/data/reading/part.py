"""One worker's rows, between reading them and learning the schema."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_adadmm.data.chunk import Chunk
from torch_adadmm.data.encoding.one_hot import Encoder, Tally
from torch_adadmm.data.encoding.proportions import misses_of
from torch_adadmm.data.inference.schema import PartSummary, Schema
from torch_adadmm.data.labels import Labels
from torch_adadmm.data.layout import Layout
from torch_adadmm.data.pieces import WORTH_KEEPING, RowPieces, adjoined, file_of, is_narrow
from torch_adadmm.data.roles import GROUP, WEIGHT, Role, total_offsets
from torch_adadmm.data.splits import fold_numbers, some_folds

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def stored_entries(x: Any) -> int:
    """Of an array or a tensor, dense or CSR."""
    if getattr(x, "is_sparse_csr", False):
        return len(x.values())
    return int(getattr(x, "nnz", x.shape[0] * x.shape[1]))


@dataclass
class Rows:
    features: Any  # (rows, width): an array, a tensor, RowPieces, or canonical CSR with int32 indices
    target: np.ndarray  # (rows,), float64: the value, or the index into the classes. Several are (rows, targets).
    weights: np.ndarray | None = None
    # (folds, rows), if the caller chose: how often each fold trains on each row. 0 holds it out, and −1 does neither.
    training: np.ndarray | None = None
    offsets: np.ndarray | None = None  # (rows,), float64: added to the linear predictor
    groups: np.ndarray | None = None  # (rows,), int64: rows that share a number, on any worker, share a fold
    folds: np.ndarray | None = None  # (rows,), int64: the fold that holds the row out, from 0

    @property
    def entries(self) -> int:
        return stored_entries(self.features)

    def weights_or_ones(self) -> np.ndarray:
        return np.ones(len(self.target)) if self.weights is None else self.weights

    def exposed(self) -> Rows:
        """For training: a row without exposure gets no weight."""
        if self.offsets is None or not (void := np.isneginf(self.offsets)).any():
            return self
        return replace(self, weights=self.weights_or_ones() * ~void, offsets=np.where(void, 0.0, self.offsets))

    def offsets_or_zeros(self) -> np.ndarray:
        return np.zeros(len(self.target)) if self.offsets is None else self.offsets


class Part:
    def __init__(self, name: str, layout: Layout | None, chunks: list[Chunk]) -> None:
        self._chunks = chunks
        targets = [chunk.target for chunk in chunks if isinstance(chunk.target, Labels)]
        labels = tuple(sorted({level for target in targets for level in target.levels}))
        tallies = tuple(map(Tally.of, zip(*(chunk.words for chunk in chunks), strict=True)))
        missing = layout.missing if layout else "refuse"
        sums, masses = _totals(chunks) if missing == "mean" and chunks else ((), ())
        self.summary = PartSummary(
            name=name,
            layout=layout,
            rows=sum(chunk.features.shape[0] for chunk in chunks),
            width=max((chunk.features.shape[1] for chunk in chunks), default=0),
            entries=sum(int(chunk.features.size) for chunk in chunks),
            labels=labels,
            digest=sum(chunk.digest for chunk in chunks) % 2**53,  # exact even where JSON is read as doubles
            has_weight=any(chunk.weights is None or bool(chunk.weights.any()) for chunk in chunks),
            tallies=tallies,
            gaps=sum(map(_gaps, chunks)) if missing in ("mean", "zero") else 0,
            left_out=sum(chunk.left_out for chunk in chunks),
            sums=sums,
            masses=masses,
            folds=some_folds([chunk.folds for chunk in chunks if chunk.folds]),
            misses=misses_of(chunks, labels),
            no_flag=next(_no_flags(chunks), None),
        )

    def encode(self, schema: Schema) -> Rows:
        """Call it once: the parsed chunks are released as they are used."""
        if self.summary.rows and not self._chunks:
            raise RuntimeError("this part has been encoded already")
        target = self._target(schema)
        roles = {
            role: np.concatenate([np.empty(0, np.int64 if role.splits else float), *self._pieces(role)])
            for role in schema.layout.roles
        }
        numbers = (fold_numbers(chunk.folds, schema.folds) for chunk in self._chunks if chunk.folds)
        folds = np.concatenate([np.empty(0, np.int64), *numbers]) if schema.folds else None
        join = self._dense if schema.dense else self._sparse
        features, offsets = join(schema.width, Encoder(schema.layout)), total_offsets(roles)
        return Rows(
            features, target, roles.get(WEIGHT), offsets=offsets, groups=roles.get(GROUP), folds=folds
        ).exposed()

    def _pieces(self, role: Role) -> list[np.ndarray]:
        return [chunk.roles[role] for chunk in self._chunks]

    def _target(self, schema: Schema) -> np.ndarray:
        classes: tuple[float | str, ...] = schema.classes or ()
        index_of = {label: index for index, label in enumerate(classes)}
        numeric = not any(isinstance(label, str) for label in classes)
        targets = [chunk.target for chunk in self._chunks]
        blocks = [target.indices(index_of, numeric) if isinstance(target, Labels) else target for target in targets]
        if not schema.targets:
            return np.concatenate([np.empty(0), *blocks])
        runs = adjoined(blocks) or [np.empty((0, len(schema.targets)))]
        return runs[0] if len(runs) == 1 else np.concatenate(runs)

    def _dense(self, width: int, encode: Encoder) -> np.ndarray | RowPieces:
        """Many rows that need no encoding keep their type, and those of mapped files their place."""
        blocks: list[Any] = [chunk.features for chunk in self._chunks]
        is_plain = not self.summary.gaps and all(isinstance(b, np.ndarray) and b.shape[1] == width for b in blocks)
        dtype = blocks[0].dtype if is_plain and len({block.dtype for block in blocks}) == 1 else np.dtype(np.float64)
        is_large = self.summary.rows * width * dtype.itemsize > WORTH_KEEPING
        if is_large and is_plain and all(block.dtype == dtype for block in blocks) and any(map(file_of, blocks)):
            self._chunks = []
            return RowPieces(adjoined(blocks))
        del blocks
        features = self._filled(np.zeros((self.summary.rows, width), dtype), encode)
        return RowPieces([features]) if is_large and is_narrow(dtype) else features

    def _filled(self, features: np.ndarray, encode: Encoder) -> np.ndarray:
        end = len(features)
        while self._chunks:
            chunk = self._chunks.pop()
            piece = encode(chunk.features, chunk.words)
            rows, columns = piece.shape
            features[end - rows : end, :columns] = piece if isinstance(piece, np.ndarray) else piece.toarray()
            end -= rows
        return features

    def _sparse(self, width: int, encode: Encoder) -> csr_array:
        from scipy.sparse import csr_array, vstack

        encoded = (encode(chunk.features, chunk.words).astype(np.float64, copy=False) for chunk in self._chunks)
        blocks, self._chunks = list(map(csr_array, encoded)) or [csr_array((0, width))], []
        for block in blocks:
            block.resize(block.shape[0], width)
        return vstack(blocks, format="csr")


def _no_flags(chunks: list[Chunk]) -> Iterator[float]:
    """Values among several targets that are neither 0 nor 1."""
    for target in (chunk.target for chunk in chunks):
        if isinstance(target, np.ndarray) and target.ndim > 1:
            yield from target[(target != 0) & (target != 1)][:1].tolist()


def _gaps(chunk: Chunk) -> int:
    numbers = chunk.features if isinstance(chunk.features, np.ndarray) else chunk.features.data
    return int(np.isnan(numbers).sum() + sum(column.gaps().sum() for column in chunk.words))


def _totals(chunks: list[Chunk]) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Each numeric feature's weighted sum, and the weight of the rows in which it is no gap."""
    sums, masses = np.zeros((2, chunks[0].features.shape[1]))
    for chunk in chunks:
        weights = np.ones(chunk.features.shape[0]) if chunk.weights is None else chunk.weights
        if isinstance(numbers := chunk.features, np.ndarray):
            sums += weights @ np.nan_to_num(numbers.astype(np.float64, copy=False))
            masses += weights @ ~np.isnan(numbers)
        else:  # an entry that is not stored is a 0, and no gap
            gaps, each = np.isnan(numbers.data), np.repeat(weights, np.diff(numbers.indptr))
            sums += np.bincount(numbers.indices, each * np.nan_to_num(numbers.data), len(sums))
            # Summed in the order of the rows, as bincount does, so that a column of gaps alone has no mass at all.
            masses += weights.cumsum()[-1:].sum() - np.bincount(numbers.indices, each * gaps, len(sums))
    return tuple(sums.tolist()), tuple(masses.tolist())
